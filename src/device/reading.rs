//! The fewest telegrams that read a set of points.

use super::{Point, Points, Ranges, Rules, TABLE_NAMES};
use crate::wire::{Span, Table};

/// Each point lies whole in one of the reads, with its scale where that must be, and its settings are read too. They touch no address that the profile does not know, and
/// none that clears unless it is wanted; those that clear come last. A point that no read can hold is left out.
pub fn reads_for(points: &Points, rules: &Rules, wanted: &[&Point]) -> Vec<(Table, Span)> {
    let settings = wanted
        .iter()
        .flat_map(|it| points.settings_of(it))
        .map(|it| &points.list[it]);
    let harmless = settings.filter(|it| !rules.reading_clears(it.table, it.span));
    let (mut reads, all) = (
        Vec::new(),
        Vec::from_iter(wanted.iter().copied().chain(harmless)),
    );
    for (_, table) in TABLE_NAMES {
        let wanted = all.iter().filter(|it| it.table == table);
        let map = Map {
            rules,
            table,
            readable: points.readable(table),
            wanted: wanted.clone().map(|point| point.span).collect(),
        };
        let mut spans = Vec::from_iter(wanted.map(|it| points.span_needed(it)));
        spans.sort();
        let mut latest: Option<Span> = None;
        for span in spans {
            if latest.is_some_and(|read| read.contains(span)) {
                continue;
            }
            let longer = latest.map(|read| Span::between(read.first(), span.last()));
            let read = match longer.and_then(|span| map.read_around(span)) {
                Some(read) => {
                    reads.pop();
                    read
                }
                None => match map.read_of_one(span, latest) {
                    Some(read) => read,
                    None => continue,
                },
            };
            reads.push((table, read));
            latest = Some(read);
        }
    }
    reads.sort_by_key(|(table, span)| rules.reading_clears(*table, *span));
    reads
}

/// What may be read in one table.
struct Map<'a> {
    rules: &'a Rules,
    table: Table,
    readable: Ranges,
    wanted: Ranges,
}

impl Map<'_> {
    fn allows(&self, span: Span) -> bool {
        let clears_unwanted = |address| {
            self.rules.reading_clears(self.table, Span::one(address))
                && !self.wanted.contain(address)
        };
        let loses_counts =
            || self.rules.reading_clears(self.table, span) && span.addresses().any(clears_unwanted);
        self.rules.fits_one_read(self.table, span)
            && self.readable.spans().iter().any(|it| it.contains(span))
            && !self.rules.is_read_alone(self.table, span)
            && !loses_counts()
    }

    /// Widened to where the rules allow a cut.
    fn read_around(&self, span: Span) -> Option<Span> {
        let may_cut = |address| self.rules.may_cut_read_before(self.table, address);
        let first = (0..=span.first()).rfind(|first| *first == 0 || may_cut(*first))?;
        let last = (span.last()..=u16::MAX)
            .find(|last| self.rules.may_cut_read_after(self.table, *last))?;
        Some(Span::between(first, last)).filter(|read| self.allows(*read))
    }

    /// A neighbour keeps it from being read alone. Where the profile knows none to align it with, it goes as it is.
    fn read_of_one(&self, span: Span, previous: Option<Span>) -> Option<Span> {
        let with_next = Span::between(span.first(), span.last().saturating_add(1));
        let with_previous = Span::between(span.first().saturating_sub(1), span.last());
        let clears_again = |read: &Span| {
            let twice = previous.and_then(|previous| previous.overlap(*read));
            twice.is_some_and(|twice| self.rules.reading_clears(self.table, twice))
        };
        [span, with_next, with_previous]
            .into_iter()
            .filter_map(|span| self.read_around(span))
            .chain(Some(span).filter(|span| self.allows(*span)))
            .find(|read| !clears_again(read))
    }
}
