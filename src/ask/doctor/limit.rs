//! The longest read that a device takes.

use std::sync::Arc;
use std::time::Duration;

use super::contact::widen_pieces;
use super::exam::{Exam, Seen};
use super::reads::Read;
use super::rig::Rig;
use crate::console::Done;
use crate::findings::Kind;
use crate::wire::{Exception, Span};

const NO_SUCH_ADDRESS: Seen = Seen::Refused(Exception::ILLEGAL_ADDRESS);
const BUSY_PAUSE: Duration = Duration::from_secs(1);

/// Returns false if long reads fail, and no key can help.
pub async fn find(exam: &mut Exam<'_, impl Rig>) -> Done<bool> {
    let mut choices = exam.case.reads.choices().iter();
    let longest = choices
        .find(|it| it.short == exam.read)
        .map(|it| it.longest);
    let reads = possible_reads(exam, longest.unwrap_or_default());
    let [_, .., longest] = reads[..] else {
        let note = "Long reads were not tried; name a longer range for that.";
        exam.notes.left_out.push(note.into());
        return Ok(true);
    };
    exam.begin(format!("a read of {} values", longest.span.len()));
    let mut failure = ask(exam, longest, exam.patient_timeout()).await?;
    if failure == Seen::Damaged && exam.has_fault(Kind::Telnet) {
        exam.conclude("the reply was damaged");
        return Ok(false);
    }
    if failure == Seen::Damaged && widen_pieces(exam, longest).await? {
        failure = Seen::Values;
    }
    if failure == Seen::Values {
        exam.notes.read_limit = Some(longest.span.len() as u16);
        return Ok(true);
    }
    exam.conclude("it fails");
    let Some(limit) = longest_taken(exam, &reads, failure).await? else {
        return Ok(true);
    };
    let count = limit.span.len() as u16;
    exam.notes.read_limit = Some(count);
    exam.edit(|device| {
        let most = &mut Arc::make_mut(&mut device.rules).max_read;
        match limit.table.holds_bits() {
            true => most.coils = count,
            false => most.registers = count,
        }
    });
    Ok(true)
}

/// From the short read to the longest, without those that would cut a value.
fn possible_reads(exam: &Exam<'_, impl Rig>, longest: usize) -> Vec<Read> {
    let (short, rules) = (exam.read, &exam.device().rules);
    let longer = (short.span.len() + 1..=longest).filter_map(|count| short.counted(count));
    let is_whole = |read: &Read| rules.may_cut_read_after(read.table, read.span.last());
    [short].into_iter().chain(longer.filter(is_whole)).collect()
}

/// The last of `reads` has met with `failure`. `None` if its length was not the reason, or the device does not let on.
async fn longest_taken(
    exam: &mut Exam<'_, impl Rig>,
    reads: &[Read],
    failure: Seen,
) -> Done<Option<Read>> {
    // A device checks the quantity before the address, so 02 says that the quantity was fine. But some say 02 for both.
    let is_taken =
        |seen| seen == Seen::Values || seen == NO_SUCH_ADDRESS && failure != NO_SUCH_ADDRESS;
    let mut last_taken = ask(exam, reads[0], exam.usual_timeout()).await?;
    if !is_taken(last_taken) || failure == Seen::Busy {
        return Ok(None);
    }
    exam.begin("shorter reads".into());
    let (mut taken, mut failed, mut is_sure) = (0, reads.len() - 1, true);
    while taken + 1 < failed || !is_sure {
        if !exam.has_time() {
            let note = "There was no time to find the exact read limit; it may be higher.";
            exam.notes.left_out.push(note.into());
            return Ok(Some(reads[taken]));
        }
        // The failure that decides may have been a lost or a slow reply, so that read gets another chance.
        let is_second_chance = taken + 1 == failed;
        let (index, timeout) = match is_second_chance {
            true => (failed, exam.usual_timeout()),
            false => (taken.midpoint(failed), exam.short_timeout()),
        };
        let seen = ask(exam, reads[index], timeout).await?;
        if !is_taken(seen) {
            (failed, is_sure) = (index, is_second_chance);
        } else if is_second_chance {
            (taken, last_taken) = (index, seen);
            (failed, is_sure) = (reads.len() - 1, true);
        } else {
            (taken, last_taken) = (index, seen);
        }
    }
    // The registers may simply end there. If so, a read of the same length fails too when it starts later.
    let (limit, too_long) = (reads[taken], reads[failed]);
    let step = too_long.span.last() - limit.span.last();
    let later = Read {
        span: Span::between(limit.span.first() + step, too_long.span.last()),
        ..limit
    };
    let is_limit = last_taken != Seen::Values
        || is_taken(ask(exam, later, exam.usual_timeout()).await?)
        || is_taken(ask(exam, later, exam.short_timeout()).await?);
    exam.conclude(&format!("it takes {} values", limit.span.len()));
    Ok(is_limit.then_some(limit))
}

/// Being busy says nothing about the length.
async fn ask(exam: &mut Exam<'_, impl Rig>, read: Read, timeout: Duration) -> Done<Seen> {
    let seen = exam.ask(read, timeout).await?;
    if seen != Seen::Busy {
        return Ok(seen);
    }
    exam.rig.wait(BUSY_PAUSE).await;
    exam.ask(read, timeout).await
}
