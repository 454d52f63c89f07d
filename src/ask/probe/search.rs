//! The order in which to look for a line's settings.

use crate::wire::{CharFormat, Mode, Speed};

/// The weights are guesses at how often each is met. Only their order of magnitude matters.
const BAUDS: [(u32, f64); 8] = [
    (9600, 40.0),
    (19200, 25.0),
    (38400, 10.0),
    (57600, 10.0),
    (115_200, 8.0),
    (4800, 2.0),
    (2400, 1.5),
    (1200, 0.5),
];
const FORMATS: [(Mode, &str, f64); 8] = [
    (Mode::Rtu, "8E1", 40.0),
    (Mode::Rtu, "8N1", 35.0),
    (Mode::Rtu, "8N2", 6.0),
    (Mode::Rtu, "8O1", 5.0),
    (Mode::Ascii, "7E1", 8.0),
    (Mode::Ascii, "7N2", 2.0),
    (Mode::Ascii, "7O1", 2.0),
    (Mode::Ascii, "8N1", 2.0),
];
/// The last address of each block, and the weight of each address in it. 1 and 247 are factory settings.
const BLOCKS: [(u16, f64); 7] = [
    (3, 20.0),
    (10, 2.0),
    (32, 0.5),
    (63, 0.15),
    (246, 0.03),
    (247, 3.0),
    (u16::MAX, 0.01),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setting {
    pub speed: Speed,
    pub mode: Mode,
    weight: f64,
}

/// Every setting that agrees with what is known.
pub fn settings(baud: Option<u32>, format: Option<CharFormat>, mode: Option<Mode>) -> Vec<Setting> {
    let bauds = baud.map_or(BAUDS.to_vec(), |baud| vec![(baud, 1.0)]);
    let formats: Vec<(Mode, CharFormat, f64)> = match format {
        Some(format) => vec![(Mode::Rtu, format, 10.0), (Mode::Ascii, format, 1.0)],
        None => FORMATS
            .iter()
            .filter_map(|(mode, text, weight)| Some((*mode, text.parse().ok()?, *weight)))
            .collect(),
    };
    let possible = |&&(its_mode, format, _): &&(Mode, CharFormat, f64)| {
        mode.is_none_or(|mode| mode == its_mode)
            && (its_mode == Mode::Ascii || format.data_bits == 8)
    };
    let at_each_baud = |&(mode, format, weight): &(Mode, CharFormat, f64)| {
        bauds.iter().map(move |&(baud, share)| Setting {
            speed: Speed { baud, format },
            mode,
            weight: weight * share,
        })
    };
    formats
        .iter()
        .filter(possible)
        .flat_map(at_each_baud)
        .collect()
}

/// The same for listening, the likeliest first. A receiver looks at only one stop bit.
pub fn speeds(baud: Option<u32>, format: Option<CharFormat>, mode: Option<Mode>) -> Vec<Speed> {
    let (mut all, mut speeds) = (settings(baud, format, mode), Vec::<Speed>::new());
    all.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    let as_heard = |it: &Speed| (it.baud, it.format.data_bits, it.format.parity);
    for Setting { speed, .. } in all {
        if !speeds.iter().any(|it| as_heard(it) == as_heard(&speed)) {
            speeds.push(speed);
        }
    }
    speeds
}

/// Every setting with every address, the likeliest to answer first.
pub fn attempts(settings: &[Setting], addresses: &[u16]) -> Vec<(Setting, Vec<u16>)> {
    let block_of = |address: u16| {
        BLOCKS
            .iter()
            .find(|(last, _)| address <= *last)
            .map_or(0.0, |(_, weight)| *weight)
    };
    let blocks = || addresses.chunk_by(|a, b| block_of(*a) == block_of(*b));
    let mut attempts: Vec<_> = settings
        .iter()
        .flat_map(|setting| blocks().map(|block| (*setting, block.to_vec())))
        .collect();
    let weight = |(setting, block): &(Setting, Vec<u16>)| setting.weight * block_of(block[0]);
    attempts.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
    attempts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_starts_with_the_usual_and_leaves_nothing_out() {
        let (all, addresses) = (settings(None, None, None), Vec::from_iter(1..=247));
        let order = attempts(&all, &addresses);
        assert_eq!(
            (order[0].0.speed.to_string(), &order[0].1[..]),
            ("9600 baud 8E1".into(), &[1, 2, 3][..])
        );
        for setting in all {
            let mut tried: Vec<u16> = order
                .iter()
                .filter(|(it, _)| *it == setting)
                .flat_map(|(_, block)| block.clone())
                .collect();
            tried.sort_unstable();
            assert_eq!(tried, addresses);
        }
    }

    #[test]
    fn what_is_known_is_not_searched_for() {
        let modes = |format: &str, mode| {
            Vec::from_iter(
                settings(Some(300), format.parse().ok(), mode)
                    .iter()
                    .map(|it| it.mode),
            )
        };
        assert_eq!(modes("7E1", None), [Mode::Ascii]);
        assert_eq!(modes("8N2", None), [Mode::Rtu, Mode::Ascii]);
        assert_eq!(modes("7E1", Some(Mode::Rtu)), []);
    }
}
