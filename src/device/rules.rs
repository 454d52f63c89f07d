//! The limits and protections of one device.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::wire::{Pdu, Request, Span, Table};

/// Addresses that share a property.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(Vec<Span>);

impl Ranges {
    pub fn spans(&self) -> &[Span] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn touch(&self, span: Span) -> bool {
        self.0.iter().any(|range| range.overlap(span).is_some())
    }

    pub fn contain(&self, address: u16) -> bool {
        self.touch(Span::one(address))
    }

    /// The same addresses as the fewest spans, in order.
    pub fn merged(&self) -> Vec<Span> {
        let mut sorted = self.0.clone();
        sorted.sort();
        sorted.dedup_by(|next, kept| kept.joined(*next).map(|both| *kept = both).is_some());
        sorted
    }
}

impl FromIterator<Span> for Ranges {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        Self(spans.into_iter().collect())
    }
}

/// One value for the register tables, and one for the bit tables.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ByTable<T> {
    pub registers: T,
    pub coils: T,
}

impl<T> ByTable<T> {
    pub fn of(&self, table: Table) -> &T {
        if table.holds_bits() {
            &self.coils
        } else {
            &self.registers
        }
    }
}

/// Which write functions a device has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WriteFunction {
    #[default]
    Any,
    /// 5 and 6.
    Single,
    /// 15 and 16.
    Multiple,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rules {
    pub max_read: ByTable<u16>,
    pub max_write: ByTable<u16>,
    /// A register telegram may begin only at `align_offset` plus a multiple of this.
    pub align: u16,
    pub align_offset: u16,
    pub keep_together: Ranges,
    /// Each register but the first of the profile's long numbers. A site cannot replace these.
    pub inside_numbers: Arc<BTreeSet<(Table, u16)>>,
    pub clears_on_read: Ranges,
    pub no_write: ByTable<Ranges>,
    pub eeprom: ByTable<Ranges>,
    /// Compare with the device before writing to its EEPROM.
    pub eeprom_guard: bool,
    pub check_requests: bool,
    pub check_confirmations: bool,
    pub write_function: WriteFunction,
    /// No read crosses a multiple of this address.
    pub read_boundary: Option<u16>,
    /// Registers that mean something else when they are read alone.
    pub read_alone: Ranges,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            max_read: ByTable {
                registers: Table::Holding.max_read(),
                coils: Table::Coils.max_read(),
            },
            max_write: ByTable {
                registers: Table::Holding.max_write(),
                coils: Table::Coils.max_write(),
            },
            align: 1,
            align_offset: 0,
            keep_together: Ranges::default(),
            inside_numbers: Arc::default(),
            clears_on_read: Ranges::default(),
            no_write: ByTable::default(),
            eeprom: ByTable::default(),
            eeprom_guard: true,
            check_requests: true,
            check_confirmations: true,
            write_function: WriteFunction::Any,
            read_boundary: None,
            read_alone: Ranges::default(),
        }
    }
}

impl Rules {
    /// Whether one telegram may end just before `address` and the next begin there.
    pub fn may_cut_before(&self, table: Table, address: u16) -> bool {
        !self.inside_numbers.contains(&(table, address)) && self.keys_allow_cut(table, address)
    }

    /// The same for a read. A number across `read_boundary` can only be had in two, and must not cost the whole read.
    pub fn may_cut_read_before(&self, table: Table, address: u16) -> bool {
        match self.read_boundary {
            Some(size) if address.is_multiple_of(size) => self.keys_allow_cut(table, address),
            _ => self.may_cut_before(table, address),
        }
    }

    pub fn may_cut_read_after(&self, table: Table, address: u16) -> bool {
        let next = address.checked_add(1);
        next.is_none_or(|next| self.may_cut_read_before(table, next))
    }

    fn keys_allow_cut(&self, table: Table, address: u16) -> bool {
        let inside = |range: &Span| range.first() < address && address <= range.last();
        let is_aligned = address % self.align == self.align_offset;
        table.holds_bits() || is_aligned && !self.keep_together.spans().iter().any(inside)
    }

    /// Whether this is one `read_alone` register, or just one of their ranges.
    pub fn is_read_alone(&self, table: Table, span: Span) -> bool {
        let is_listed = span.len() == 1 && self.read_alone.touch(span)
            || self.read_alone.spans().contains(&span);
        !table.holds_bits() && is_listed
    }

    /// Whether only the device can say what this read gives: no other read may serve it, or be served by it.
    pub fn stands_alone(&self, table: Table, span: Span) -> bool {
        let is_aligned =
            |address: usize| address % usize::from(self.align) == usize::from(self.align_offset);
        let first = usize::from(span.first());
        let is_whole = table.holds_bits() || is_aligned(first) && is_aligned(first + span.len());
        !is_whole || self.is_read_alone(table, span)
    }

    /// Whether one telegram can carry this read.
    pub fn fits_one_read(&self, table: Table, span: Span) -> bool {
        let is_in_one_block = self
            .read_boundary
            .is_none_or(|size| span.first() / size == span.last() / size);
        span.len() <= (*self.max_read.of(table)).into() && is_in_one_block
    }

    /// The most values that one telegram may write.
    pub fn write_limit(&self, table: Table) -> u16 {
        if self.write_function == WriteFunction::Single {
            1
        } else {
            *self.max_write.of(table)
        }
    }

    /// The device's own confirmation, if this reply stands for it because its numbers mean nothing.
    pub fn loose_confirmation(&self, request: &Pdu, reply: &Pdu) -> Option<Pdu> {
        let is_write = || matches!(Request::parse(request), Ok(Request::Write { .. }));
        let has_its_shape = reply.function() == request.function() && reply.len() == 5;
        (!self.check_confirmations && has_its_shape && is_write()).then(|| request.confirmation())
    }

    pub fn has_eeprom(&self) -> bool {
        !self.eeprom.registers.is_empty() || !self.eeprom.coils.is_empty()
    }

    pub fn reading_clears(&self, table: Table, span: Span) -> bool {
        !table.holds_bits() && self.clears_on_read.touch(span)
    }

    /// A broadcast reaches every device, so it obeys all of their rules.
    pub fn for_broadcast<'a>(devices: impl Iterator<Item = &'a Self>) -> Self {
        let mut all = Self {
            eeprom_guard: false,
            ..Self::default()
        };
        let (mut lacks_single, mut lacks_multiple) = (false, false);
        let mut profiles_seen = BTreeSet::new();
        for device in devices {
            lacks_single |= device.write_function == WriteFunction::Multiple;
            lacks_multiple |= device.write_function == WriteFunction::Single;
            all.max_write.registers = all.max_write.registers.min(device.max_write.registers);
            all.max_write.coils = all.max_write.coils.min(device.max_write.coils);
            if device.align > all.align {
                (all.align, all.align_offset) = (device.align, device.align_offset);
            }
            if profiles_seen.insert(Arc::as_ptr(&device.inside_numbers)) {
                let numbers = device.inside_numbers.iter();
                Arc::make_mut(&mut all.inside_numbers)
                    .extend(numbers.filter(|(table, _)| *table == Table::Holding));
            }
            for (into, from) in [
                (&mut all.keep_together, &device.keep_together),
                (&mut all.no_write.registers, &device.no_write.registers),
                (&mut all.no_write.coils, &device.no_write.coils),
            ] {
                into.0.extend(&from.0);
                into.0.sort();
                into.0.dedup();
            }
        }
        all.write_function = match (lacks_single, lacks_multiple) {
            (true, false) => WriteFunction::Multiple,
            (false, true) => WriteFunction::Single,
            _ => WriteFunction::Any,
        };
        all
    }
}
