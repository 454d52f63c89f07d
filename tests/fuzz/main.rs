//! The fuzzer's checks, on its past findings and on random input.

use checks::{address, converter, list, markers, master, mbap, recording, serial, sunspec, tap};
use multidrop::wire::Mode;

mod checks;

#[test]
fn what_the_fuzzer_has_found_stays_mended() {
    let folder =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fuzz/findings")).unwrap();
    for finding in folder.map(Result::unwrap) {
        let input = std::fs::read(finding.path()).unwrap();
        match finding
            .file_name()
            .to_str()
            .unwrap()
            .split('-')
            .next()
            .unwrap()
        {
            "address" => address(&input),
            "converter" => converter(&input),
            "list" => list(&input),
            "markers" => markers(&input),
            "mbap" => mbap(&input),
            "master" => master(&input),
            "recording" => recording(&input),
            "tap" => tap(&input),
            "sunspec" => sunspec(&input),
            mode => serial(mode.parse().unwrap(), &input),
        }
    }
}

proptest::proptest! {
    /// The fuzzer's checks on random input, so that they are kept working.
    #[test]
    fn the_parsers_take_any_bytes(
        bytes in proptest::collection::vec(proptest::prop_oneof![0u8..6, proptest::prelude::any::<u8>()], 0..300)
    ) {
        mbap(&bytes);
        converter(&bytes);
        master(&bytes);
        markers(&bytes);
        serial(Mode::Rtu, &bytes);
        serial(Mode::Ascii, &bytes);
        address(&bytes);
        sunspec(&bytes);
        list(&bytes);
        tap(&bytes);
        recording(&bytes);
    }

    #[test]
    fn the_list_reader_takes_what_is_nearly_a_list(
        text in r"[0-9a-z](((0x|4x)?[0-9]{1,5}(-[0-9]{1,2})?);[a-zä温 ]{0,5};(u16|S32|INT|float|s8|str[0-9]|bool);(x|1/|-)?[0-9.,e]{0,4};[0-9,]{0,3}(V|°C|0=a,1=b)?;[0-4]?;[0-9]{0,2};r?w?\n){1,6}"
    ) {
        list(text.as_bytes());
    }

    #[test]
    fn the_dump_reader_takes_what_is_nearly_a_dump(
        text in r"(([0-2][0-9]:[0-6][0-9]:[0-6][0-9][.,][0-9]{0,10} )?(0{3,8}:? |[TR]x:|b'|é|:)?((0x|\\x|\[)?[0-9a-fA-F]{1,2}[ :,-]?){0,12}[|'h]?\n){1,6}"
    ) {
        recording(text.as_bytes());
    }

    #[test]
    fn the_address_parser_takes_what_is_nearly_an_address(
        text in r"\[?((0x|0)?[0-9]{1,3}(\.(0x|0)?[0-9]{1,2}){0,4}\.?|(fe80|2001)?::(ffff:)?[0-9a.]{0,8}(%(25)?(lo|[0-9]))?)\]?([:/][0-9]{1,3})?"
    ) {
        address(text.as_bytes());
    }
}
