//! The first answer: the far end's framing, the device's dialect, and what it needs before it answers at all.

use std::sync::Arc;
use std::time::Duration;

use super::Reach;
use super::disguise::may_pass_for_write;
use super::exam::{Exam, PATIENT, Seen, edit_device};
use super::ladder::{Pause, Trial, climb};
use super::reads::Read;
use super::rig::Rig;
use crate::config::Line;
use crate::console::Done;
use crate::findings::Kind;
use crate::wire::{CrcOrder, Exception, LrcOver, Mode, describe_request, hex, mbap};

/// For the settings that were given, and where a reply may have been a late one.
const VERY_PATIENT: Duration = Duration::from_secs(6);
/// With these, all guesses at a far end that stays silent fit into a minute.
const COAXING_DELAY: Duration = Duration::from_secs(2);
const COAXING_TIMEOUT: Duration = Duration::from_millis(1500);
const SECOND_TIMEOUT: Duration = Duration::from_secs(1);
/// A reply can have so many faults: its framing, its start and its checksum.
const MOST_CLUES: usize = 3;
/// An exception in RTU.
const SHORTEST_REPLY: usize = 5;
const BYTES_SHOWN: usize = 32;

#[derive(Clone)]
struct Guess<'a> {
    given: &'a Line,
    line: Line,
    /// Wait after connecting, and ask again before a device could have fallen asleep.
    coaxes: bool,
}

/// Returns whether the device answers.
pub async fn make(exam: &mut Exam<'_, impl Rig>) -> Done<bool> {
    let mut known_mode = None;
    for (index, guess) in guesses(exam).into_iter().enumerate() {
        let (bus, is_server) = (&guess.line.bus, exam.has_fault(Kind::Telnet));
        let is_ruled_out = known_mode.as_ref().is_some_and(|it| *it != bus.mode_name());
        if is_ruled_out || is_server && bus.is_modbus_tcp() || !exam.has_time() {
            continue;
        }
        (exam.given, exam.line) = (guess.given, guess.line);
        let mut timeout = match index {
            0 if exam.case.reach != Reach::Scan => VERY_PATIENT,
            _ if guess.coaxes => COAXING_TIMEOUT,
            _ => PATIENT,
        };
        for _ in 0..=MOST_CLUES {
            if let Some((seen, tries)) = attempt(exam, guess.coaxes, timeout).await? {
                exam.notes.may_need_delay = may_reconnect(exam) && (guess.coaxes || tries > 1);
                if tries > 1 {
                    try_after_rest(exam).await?;
                }
                return find_values(exam, seen).await.map(|()| true);
            }
            let has_clue = follow_clues(exam);
            if exam.heard.has_reply || !exam.heard.looks.is_empty() {
                known_mode = Some(exam.line.bus.mode_name());
            }
            if !has_clue || !exam.has_time() {
                break;
            }
            if exam.line.port().is_some() {
                // The link would go on waiting for the reply that it has not recognised.
                exam.rig.hang_up().await;
            }
            if exam.heard.has_late_reply || !std::ptr::eq(exam.given, guess.given) {
                timeout = VERY_PATIENT;
            }
        }
        if exam.has_fault(Kind::MbapLength) {
            break;
        }
        if !guess.coaxes && joins_pieces(exam).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The likeliest first.
fn guesses<'a>(exam: &Exam<'a, impl Rig>) -> Vec<Guess<'a>> {
    let case = exam.case;
    let framings = || [&case.line].into_iter().chain(&case.other_framings);
    let plain = |given: &'a Line| Guess {
        given,
        line: given.clone(),
        coaxes: false,
    };
    // A device that wants another checksum in its requests gives no sign of that.
    let other_checksum = |given: &'a Line| {
        let mut guess = plain(given);
        edit_device(&mut guess.line, case.address, |device| {
            let dialect = &mut device.dialect;
            match (given.bus.framing.mode, dialect.crc) {
                (Mode::Ascii, _) => dialect.lrc = other_lrc(dialect.lrc),
                (Mode::Rtu, CrcOrder::Swapped) => dialect.crc = CrcOrder::Standard,
                (Mode::Rtu, _) => dialect.crc = CrcOrder::Swapped,
            }
        });
        guess
    };
    let has_checksum = |line: &&Line| case.reach == Reach::Line && !line.bus.is_modbus_tcp();
    let odd = framings().filter(has_checksum).map(other_checksum);
    let mut guesses: Vec<Guess<'_>> = framings().map(plain).chain(odd).collect();
    let mut coaxing = guesses.clone();
    coaxing.iter_mut().for_each(|guess| guess.coaxes = true);
    guesses.insert(framings().count(), coaxing.remove(0));
    guesses.extend(coaxing);
    guesses
}

fn other_lrc(lrc: LrcOver) -> LrcOver {
    match lrc {
        LrcOver::Bytes => LrcOver::Characters,
        LrcOver::Characters => LrcOver::Bytes,
    }
}

fn may_reconnect(exam: &Exam<'_, impl Rig>) -> bool {
    exam.case.reach == Reach::Line && exam.line.port().is_none()
}

/// The device's answer, and the number of tries that it took.
async fn attempt(
    exam: &mut Exam<'_, impl Rig>,
    coaxes: bool,
    timeout: Duration,
) -> Done<Option<(Seen, u8)>> {
    if may_reconnect(exam) {
        exam.rig.hang_up().await;
        if coaxes {
            exam.line.bus.connect_delay = exam.given.bus.connect_delay + COAXING_DELAY;
        }
    }
    let (read, timeout) = (harmless_read(exam), timeout.max(exam.device().timeout));
    exam.begin(describe(exam, coaxes));
    let Some(read) = read else {
        exam.conclude("left out, since its bytes could pass for a write");
        return Ok(None);
    };
    exam.read = read;
    let (mut seen, mut heard) = (Seen::Silence, Vec::new());
    let second_timeout = if coaxes { timeout } else { SECOND_TIMEOUT };
    for (tries, timeout) in [(1, timeout), (2, second_timeout)] {
        seen = exam.ask_once(read, timeout).await?;
        if seen.is_answer() || seen == Seen::Busy {
            exam.conclude(if tries == 1 {
                "it answers"
            } else {
                "it answers the second try"
            });
            return Ok(Some((seen, tries)));
        }
        heard.extend(&exam.heard.bytes);
        if exam.heard.has_reply || !exam.heard.looks.is_empty() {
            break;
        }
    }
    let mut result = match &heard[..] {
        [] if exam.owns_line() => "nothing was heard".into(),
        [] => "the gateway has no reply".into(),
        _ if heard.len() > BYTES_SHOWN => format!("heard {} ...", hex(&heard[..BYTES_SHOWN])),
        _ => format!("heard {}", hex(&heard)),
    };
    if seen == Seen::HungUp {
        result += ", and the far end hung up";
    }
    exam.conclude(&result);
    Ok(None)
}

fn harmless_read(exam: &Exam<'_, impl Rig>) -> Option<Read> {
    let shorts = exam.case.reads.choices().iter().map(|it| it.short);
    shorts.chain((0..8).map(Read::one_bit)).find(|read| {
        exam.case.other_framings.is_empty()
            || !may_pass_for_write(&exam.line.bus, exam.address(), &read.pdu())
    })
}

fn describe(exam: &Exam<'_, impl Rig>, coaxes: bool) -> String {
    let (bus, dialect) = (&exam.line.bus, exam.device().dialect);
    let way = match exam.line.port() {
        _ if !exam.owns_line() => "through the gateway".into(),
        None if bus.is_modbus_tcp() => exam.line.summary(),
        None => format!(
            "{} over {}",
            bus.mode_name().to_uppercase(),
            exam.line.carrier()
        ),
        Some(_) => exam.line.summary(),
    };
    let extras = [
        (
            bus.transport != exam.given.bus.transport,
            "any transaction id",
        ),
        (dialect.crc == CrcOrder::Swapped, "a swapped CRC"),
        (
            dialect.crc == CrcOrder::SwappedReplies,
            "a swapped CRC in replies",
        ),
        (dialect.lrc == LrcOver::Characters, "an LRC over characters"),
        (dialect.angle_start, "replies that start with >"),
        (coaxes && may_reconnect(exam), "a pause after connecting"),
        (coaxes, "a quick second try"),
    ];
    let extras = extras.iter().filter(|(applies, _)| *applies);
    extras.fold(way, |text, (_, extra)| format!("{text}, {extra}"))
}

/// Applies the cures that the bytes heard call for. Returns whether another attempt is worth making.
fn follow_clues(exam: &mut Exam<'_, impl Rig>) -> bool {
    let (case, mut has_clue) = (exam.case, exam.heard.has_late_reply);
    for kind in Vec::from_iter(exam.heard.looks.iter().map(|it| it.kind)) {
        let mode = match kind {
            Kind::SpeaksRtu => "rtu",
            Kind::SpeaksAscii => "ascii",
            Kind::SpeaksTcp => "tcp",
            Kind::ForeignIds | Kind::CrcReplies | Kind::Lrc | Kind::AsciiStart => {
                cure_frames(exam, kind);
                has_clue = true;
                continue;
            }
            _ => {
                exam.note_fault(kind);
                return false;
            }
        };
        let mut framings = [&case.line].into_iter().chain(&case.other_framings);
        let Some(line) = framings.find(|it| it.bus.mode_name() == mode) else {
            exam.note_fault(kind);
            return false;
        };
        (exam.given, exam.line, has_clue) = (line, line.clone(), true);
    }
    has_clue
}

fn cure_frames(exam: &mut Exam<'_, impl Rig>, kind: Kind) {
    let mut dialect = exam.device().dialect;
    match kind {
        Kind::ForeignIds => exam.line.bus.ignore_transaction_ids(),
        Kind::CrcReplies if dialect.crc == CrcOrder::Standard => {
            dialect.crc = CrcOrder::SwappedReplies;
        }
        Kind::CrcReplies => dialect.crc = CrcOrder::Standard,
        Kind::Lrc => dialect.lrc = other_lrc(dialect.lrc),
        _ => dialect.angle_start = true,
    }
    exam.edit(|device| device.dialect = dialect);
}

/// Whether what was heard is the start of a reply that pauses, and a longer `piece_timeout` cures that.
async fn joins_pieces(exam: &mut Exam<'_, impl Rig>) -> Done<bool> {
    let (bus, request) = (&exam.line.bus, exam.read.pdu());
    let frame = bus
        .framing
        .encode(exam.address(), &request, exam.device().dialect);
    let start = &frame[..if bus.framing.mode == Mode::Rtu {
        2
    } else {
        SHORTEST_REPLY
    }];
    // A Modbus TCP device may return those first bytes too, as a transaction id.
    let heard = &exam.heard.bytes;
    if bus.is_modbus_tcp() || !heard.starts_with(start) || mbap::reply_header(heard).is_some() {
        return Ok(false);
    }
    widen_pieces(exam, exam.read).await
}

/// For a read whose reply has just been damaged. Once may be chance, so it must be so again.
pub async fn widen_pieces(exam: &mut Exam<'_, impl Rig>, read: Read) -> Done<bool> {
    exam.rig.wait(Duration::from_secs(1)).await;
    let timeout = exam.patient_timeout();
    Ok(exam.ask(read, timeout).await?.is_answer()
        || climb(exam, Pause::PieceTimeout, Trial::Twice(read)).await?)
}

/// Only the second try was answered. That may be the device's way, or chance, or the connection's.
async fn try_after_rest(exam: &mut Exam<'_, impl Rig>) -> Done {
    exam.begin("one try, after a rest".into());
    // A device that sleeps falls asleep meanwhile.
    exam.rig.wait(PATIENT).await;
    let mut seen = exam.ask_once(exam.read, exam.usual_timeout()).await?;
    if !seen.is_answer() && !exam.heard.bytes.is_empty() {
        // What passed for the second reply was the first, from a very slow device.
        exam.rig.wait(VERY_PATIENT).await;
        seen = exam.ask_once(exam.read, VERY_PATIENT).await?;
    }
    if seen.is_answer() {
        exam.conclude("it answers");
    } else {
        exam.conclude("no answer");
        exam.edit(|device| device.retries = device.retries.max(1));
    }
    Ok(())
}

/// Comes after the cures for the device's own pace, or a new connection would get the blame for that.
pub async fn find_connect_delay(exam: &mut Exam<'_, impl Rig>) -> Done<bool> {
    if !exam.notes.may_need_delay || !exam.has_time() {
        return Ok(true);
    }
    let so_far = exam.line.bus.connect_delay;
    exam.line.bus.connect_delay = exam.given.bus.connect_delay;
    exam.begin("a read right after connecting".into());
    if Trial::OnNewConnection.passes(exam).await? {
        exam.conclude("it answers");
        return Ok(true);
    }
    exam.conclude("no answer");
    let is_found = climb(exam, Pause::ConnectDelay, Trial::OnNewConnection).await?;
    if !is_found {
        exam.line.bus.connect_delay = so_far;
    }
    // The last connection may have been spoilt by an early request.
    exam.rig.hang_up().await;
    Ok(is_found || so_far > exam.given.bus.connect_delay)
}

/// An exception is an answer, but values show more. So the other reads are tried, until one gets some.
async fn find_values(exam: &mut Exam<'_, impl Rig>, first: Seen) -> Done {
    let choices = exam.case.reads.choices();
    let has_first_choice = exam.read == choices[0].short;
    if has_first_choice && !matches!(first, Seen::Refused(_)) {
        return Ok(());
    }
    let mut refused = Vec::from_iter(matches!(first, Seen::Refused(_)).then_some(exam.read));
    let mut has_function = first != Seen::Refused(Exception::ILLEGAL_FUNCTION);
    for read in choices.iter().map(|it| it.short) {
        if refused.contains(&read) {
            continue;
        }
        exam.begin(describe_request(&read.pdu()));
        let mut seen = exam.ask(read, exam.short_timeout()).await?;
        if !seen.is_answer() && exam.case.reach != Reach::Scan {
            // Whether the device minds being hurried is not known yet.
            exam.rig.wait(Duration::from_secs(1)).await;
            seen = exam.ask(read, exam.short_timeout()).await?;
        }
        match seen {
            Seen::Values => {
                exam.conclude("it answers");
                exam.read = read;
                if read.span.len() == 2 && read.counted(1).is_some_and(|it| refused.contains(&it)) {
                    exam.edit(|device| {
                        let rules = Arc::make_mut(&mut device.rules);
                        (rules.align, rules.align_offset) = (2, read.span.first() % 2);
                    });
                }
                return Ok(());
            }
            Seen::Refused(exception) => {
                exam.conclude(&exception.to_string());
                refused.push(read);
                if !has_function && exception != Exception::ILLEGAL_FUNCTION {
                    (exam.read, has_function) = (read, true);
                }
            }
            _ => exam.conclude("no answer"),
        }
    }
    Ok(())
}
