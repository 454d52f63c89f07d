//! PDUs in words, for logs and the traffic view.

use super::function::*;
use super::{Pdu, Request, Table};

/// More values than this are cut short.
const VALUES_SHOWN: usize = 16;

pub fn describe_function(code: u8) -> String {
    let name = match code {
        READ_COILS => "read coils",
        READ_DISCRETE_INPUTS => "read discrete inputs",
        READ_HOLDING_REGISTERS => "read holding registers",
        READ_INPUT_REGISTERS => "read input registers",
        WRITE_COIL => "write coil",
        WRITE_REGISTER => "write register",
        READ_EXCEPTION_STATUS => "read exception status",
        DIAGNOSTICS => "diagnostics",
        GET_EVENT_COUNTER => "get event counter",
        GET_EVENT_LOG => "get event log",
        WRITE_COILS => "write coils",
        WRITE_REGISTERS => "write registers",
        REPORT_SERVER_ID => "report server id",
        READ_FILE_RECORD => "read file record",
        WRITE_FILE_RECORD => "write file record",
        MASK_WRITE_REGISTER => "mask write register",
        READ_WRITE_REGISTERS => "read and write registers",
        READ_FIFO_QUEUE => "read FIFO queue",
        ENCAPSULATED => "encapsulated interface",
        _ => return format!("function {code}"),
    };
    name.to_owned()
}

fn list(values: &[u16]) -> String {
    let shown: Vec<_> = values
        .iter()
        .take(VALUES_SHOWN)
        .map(u16::to_string)
        .collect();
    shown.join(" ")
        + if values.len() > VALUES_SHOWN {
            " ..."
        } else {
            ""
        }
}

pub fn describe_request(pdu: &Pdu) -> String {
    let name = describe_function(pdu.function());
    match Request::parse(pdu) {
        Ok(Request::Read { span, .. }) => format!("{name} {span}"),
        Ok(Request::Write { span, values, .. }) => format!("{name} {span} = {}", list(&values)),
        _ => name,
    }
}

pub fn describe_reply(pdu: &Pdu) -> String {
    if let Some(exception) = pdu.exception() {
        return exception.to_string();
    }
    let registers = Table::read_by(pdu.function()).filter(|table| !table.holds_bits());
    match registers.and_then(|table| table.values_in(pdu, pdu.len().saturating_sub(2) / 2)) {
        Some(values) => format!("values {}", list(&values)),
        None => format!("{}: done", describe_function(pdu.function())),
    }
}
