//! The values that a line which only listens has overheard, and the answers that it gives from them.
//!
//! A miss cannot go to the wire, so this keeps more than a cache does: a write takes out only what it changes, and a
//! read is put together from several replies if no one holds it.

use std::collections::VecDeque;

use super::outbox::Outbox;
use crate::device::Rules;
use crate::event::{Outcome, Submission, Tally};
use crate::settings::{DeviceSettings, Settings};
use crate::time::Moment;
use crate::wire::{Address, Exception, Pdu, Request, Span, Table, function};

/// Of all the line's devices together.
const BLOCKS_KEPT: usize = 4096;

struct Block {
    address: Address,
    table: Table,
    span: Span,
    /// `None` where a write has changed it since.
    values: Vec<Option<u16>>,
    asked_at: Moment,
}

impl Block {
    /// `new` gets a value's place within `span`, and what it is now.
    fn update(&mut self, span: Span, new: impl Fn(usize, Option<u16>) -> Option<u16>) {
        if let Some(both) = self.span.overlap(span) {
            for (value, at) in self.values[both.within(self.span)]
                .iter_mut()
                .zip(both.within(span))
            {
                *value = new(at, *value);
            }
        }
    }

    /// No client may see an older value after a newer one, nor a value with a part of each.
    fn catch_up_with(&mut self, newer: &Self, rules: &Rules) {
        let is_whole = rules.may_cut_read_before(newer.table, newer.span.first())
            && rules.may_cut_read_after(newer.table, newer.span.last());
        self.update(newer.span, |at, old| {
            newer.values[at].filter(|new| is_whole || old == Some(*new))
        });
    }

    fn values_of(&self, span: Span) -> Option<Vec<u16>> {
        let values = self.span.contains(span).then(|| span.within(self.span))?;
        self.values[values].iter().copied().collect()
    }
}

/// In the order of their replies.
#[derive(Default)]
pub struct Overheard(VecDeque<Block>);

impl Overheard {
    pub fn note_reply(
        &mut self,
        line: &Settings,
        address: Address,
        (request, reply): (&Pdu, &Pdu),
        asked_at: Moment,
    ) {
        let Some((table, span, values)) = values_in(request, reply) else {
            return;
        };
        let device = line.device(address);
        if device.cache.is_none() {
            return;
        }
        let mut new = Block {
            address,
            table,
            span,
            values: values.into_iter().map(Some).collect(),
            asked_at,
        };
        let stands_alone = |span| device.rules.stands_alone(table, span);
        let may_mix = |old: Span| old == span || !stands_alone(span) && !stands_alone(old);
        self.0.retain_mut(|old| {
            if (old.address, old.table) != (address, table) || !may_mix(old.span) {
                return true;
            }
            // A late reply may hold older values than one that came before it.
            match old.asked_at > asked_at {
                true => new.catch_up_with(old, &device.rules),
                false if span.contains(old.span) => return false,
                false => old.catch_up_with(&new, &device.rules),
            }
            true
        });
        if self.0.len() == BLOCKS_KEPT {
            self.0.pop_front();
        }
        self.0.push_back(new);
    }

    /// Whether or not it is confirmed, the values from before it may no longer hold.
    pub fn note_change(&mut self, line: &Settings, to: Address, request: &Pdu) {
        let Some((table, span)) = Request::written_by(request) else {
            return self.forget(to);
        };
        let written = match Request::parse(request) {
            Ok(Request::Write { values, .. }) => values,
            _ => Vec::new(),
        };
        for block in self.0.iter_mut().filter(|it| it.address.meets(to)) {
            let device = line.device(block.address);
            let is_mirror = block.table.holds_bits() == table.holds_bits()
                && device.points().is_some_and(|it| it.tables_mirrored);
            if block.table == table || is_mirror {
                block.update(span, |at, old| {
                    old.filter(|old| written.get(at) == Some(old))
                });
            }
        }
    }

    pub fn forget(&mut self, address: Address) {
        self.0.retain(|it| !it.address.meets(address));
    }

    pub fn serve<T>(
        &self,
        now: Moment,
        (line, is_down): (&Settings, bool),
        submission: Submission<T>,
        outbox: &mut Outbox<T>,
    ) {
        let (address, request) = (submission.address, &submission.pdu);
        let mut answer = self.answer(now, line, address, request);
        match answer.0 {
            Outcome::Refused => {}
            _ if is_down => answer = (Outcome::PortDown, request.refusal(Exception::NO_PATH)),
            Outcome::Ok => outbox.count(address, Tally::CacheHit),
            _ => {}
        }
        outbox.answer_at_once(address, submission.token, answer);
    }

    fn answer(
        &self,
        now: Moment,
        line: &Settings,
        address: Address,
        request: &Pdu,
    ) -> (Outcome, Pdu) {
        let refusal = |exception| (Outcome::Refused, request.refusal(exception));
        let found = match Request::parse(request) {
            _ if !request.is_read() => return refusal(Exception::ILLEGAL_FUNCTION),
            _ if address.is_broadcast() => return refusal(Exception::NO_PATH),
            Err(exception) => return refusal(exception),
            Ok(Request::Read { table, span }) => self
                .values(now, &line.device(address), (address, table), span)
                .map(|values| table.read_reply(&values)),
            Ok(_) => None,
        };
        match found {
            Some(reply) => (Outcome::Ok, reply),
            None => (Outcome::NotOverheard, request.refusal(Exception::NO_REPLY)),
        }
    }

    fn values(
        &self,
        now: Moment,
        device: &DeviceSettings,
        (address, table): (Address, Table),
        span: Span,
    ) -> Option<Vec<u16>> {
        let (max_age, rules) = (device.cache?, &device.rules);
        // Each client would count the same pulses again.
        if rules.reading_clears(table, span) {
            return None;
        }
        let may_serve = |it: &&Block| {
            let may_cut =
                || !rules.stands_alone(table, span) && !rules.stands_alone(table, it.span);
            (it.address, it.table) == (address, table)
                && now.since(it.asked_at) <= max_age
                && it.span.overlap(span).is_some()
                && (it.span == span || may_cut())
        };
        let blocks = Vec::from_iter(self.0.iter().rev().filter(may_serve));
        let (mut values, mut rest) = (Vec::new(), span);
        loop {
            if let Some(last) = blocks.iter().find_map(|it| it.values_of(rest)) {
                return Some([values, last].concat());
            }
            // It is cut only where the master's own read ended.
            let part = |it: &&Block| {
                let part = it.span.overlap(rest)?;
                let next = part.last().checked_add(1)?;
                let is_start = part.first() == rest.first() && next <= rest.last();
                let values = it.values_of(part)?;
                (is_start && rules.may_cut_read_before(table, next)).then_some((values, next))
            };
            let (more, next) = blocks.iter().find_map(part)?;
            values.extend(more);
            rest = Span::between(next, rest.last());
        }
    }
}

fn values_in(request: &Pdu, reply: &Pdu) -> Option<(Table, Span, Vec<u16>)> {
    let (table, span, reply) = match Request::parse(request).ok()? {
        Request::Read { table, span } => (table, span, reply.to_vec()),
        _ if reply.function() == function::READ_WRITE_REGISTERS => {
            let as_read = [&[Table::Holding.read_function()], &reply[1..]].concat();
            (
                Table::Holding,
                Request::registers_read_by(request)?,
                as_read,
            )
        }
        _ => return None,
    };
    Some((table, span, table.values_in(&reply, span.len())?))
}
