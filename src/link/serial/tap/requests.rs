//! Which frames may be requests. Nothing on the wire says which way a frame goes.

use std::time::Duration;

use super::super::device::Device;
use super::super::frame::Frame;
use crate::settings::USUAL_ADAPTER_DELAY;
use crate::wire::reply::{Length, announced_len};
use crate::wire::{Framing, Mode, Pdu, Request, rtu};

/// No master gives up sooner than this.
pub const SHORTEST_TIMEOUT: Duration = Duration::from_millis(50);
/// Few do sooner than this, and a device may need it to store a write.
pub const SHORT_TIMEOUT: Duration = Duration::from_millis(250);

/// The request that the frame may be. In RTU, a read with a zero byte less or more is an intact frame too.
pub fn request_in(frame: &Frame, zeros_after: usize, framing: Framing) -> Option<Pdu> {
    let pdu = &frame.pdu;
    let whole = Length::Known(pdu.len());
    let is_request = match Request::announced_len(pdu) {
        Length::Unknown => pdu.exception().is_none() && announced_len(pdu) != whole,
        len => len == whole && (announced_len(pdu) != whole || Request::is_well_formed(pdu)),
    };
    if is_request {
        return Some(pdu.clone());
    } else if framing.mode != Mode::Rtu || !pdu.is_read() {
        return None;
    }
    let mut bytes = frame.raw.to_vec();
    let len = framing.frame_len(5);
    if bytes.len() + zeros_after < len || bytes.iter().skip(len).any(|byte| *byte != 0) {
        return None;
    }
    bytes.resize(len, 0);
    let (_, request) = framing.open(rtu::decode(&bytes, false)?)?;
    Some(request).filter(Request::is_well_formed)
}

/// Whether a frame that may be `request`, or the awaited reply, came before its master can have given up.
/// To take a read for a reply would give wrong values, so that needs more certainty.
pub fn is_too_soon(frame: &Frame, request: &Pdu, device: &Device) -> bool {
    let usual = device.habits.pace.usual_limit();
    let least = match request.is_read() {
        true => SHORTEST_TIMEOUT,
        false => SHORT_TIMEOUT,
    };
    frame.after <= usual.map_or(least, |it| least.max(it + USUAL_ADAPTER_DELAY))
}
