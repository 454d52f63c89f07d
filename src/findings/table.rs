//! Every finding: its code, its evidence, its cause and its cure. Codes never change.

/// Where in the site file a cure goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Line,
    Device,
    Listener,
}

impl Section {
    pub fn title(self) -> &'static str {
        match self {
            Self::Line => "[[line]]",
            Self::Device => "[[line.device]]",
            Self::Listener => "[[listener]]",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub code: &'static str,
    /// For the manual.
    #[cfg_attr(not(test), allow(dead_code))]
    pub evidence: &'static str,
    /// `{}` stands for the devices, or the client.
    pub cause: &'static str,
    /// Site-file text, one key a line. Evidence may give the first key a better value.
    pub keys: Option<(Section, &'static str)>,
    /// The cure where no key is, or else another one.
    pub advice: Option<&'static str>,
}

macro_rules! table {
    (@some) => { None };
    (@some $value:expr) => { Some($value) };
    ($($kind:ident $code:literal, $evidence:literal, $cause:literal
        $(, $section:ident: $keys:literal)? $(=> $advice:literal)?;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind { $($kind,)* }

        impl Kind {
            #[cfg(test)]
            pub const ALL: &[Self] = &[$(Self::$kind,)*];

            pub fn row(self) -> Row {
                match self {
                    $(Self::$kind => Row {
                        code: $code,
                        evidence: $evidence,
                        cause: $cause,
                        keys: table!(@some $((Section::$section, $keys))?),
                        advice: table!(@some $($advice)?),
                    },)*
                }
            }
        }
    };
}

table! {
    // Ports and wiring.
    PortClosed "port_closed", "Opening the port fails",
        "The port is not open"
        => "see the message";
    PortShared "port_shared", "Another program has the port",
        "The port is not ours alone"
        => "stop that program";
    NobodyAnswers "nobody_answers", "No device answers",
        "Nobody answers"
        => "check the baud rate, parity, mode and address, whether A and B are swapped, the power, and whether it is slower than the `timeout`";
    Garbage "garbage", "Only noise comes back",
        "Only garbage comes back"
        => "check the baud rate and parity, and whether A and B are swapped";
    DeviceSilent "device_silent", "One device is silent",
        "No answer from {} while others answer"
        => "check address, power and cable there";
    LineDamage "line_damage", "Bad checksums from all devices",
        "Checksum errors from every device"
        => "check the wiring, termination and shield";
    DeviceDamage "device_damage", "Bad checksums from one device",
        "Checksum errors from {}"
        => "check the cable there, and whether two devices share an address";
    ShortReplies "short_replies", "Replies have become shorter",
        "Replies from {} are shorter than before, and are refused"
        => "check whether two devices share an address";
    Noise "noise", "Bytes between frames",
        "There is noise between frames"
        => "check the bias resistors and termination";
    SecondMaster "second_master", "Requests that are not ours",
        "There is a second master on the line, whose requests collide with ours"
        => "remove it, let it ask through the gateway, or set `listen_only = true`";
    StrayFrames "stray_frames", "Replies that nobody asked for",
        "Frames arrive that nobody asked for"
        => "look for a second master on the line";
    EchoAbsent "echo_absent", "Only single writes fail",
        "Confirmations from {} are taken for the adapter's echo",
        Line: "echo = false";
    EchoPresent "echo_present", "Our requests come back",
        "The adapter echoes what it sends, although the site says that it does not",
        Line: "echo = true";

    // Lines that only listen.
    NothingHeard "nothing_heard", "A tapped line is silent",
        "Nothing is heard on the line"
        => "check that the other master is running, and the wiring";
    Unreadable "unreadable", "A tapped line has only noise",
        "Bytes are heard, but no frames"
        => "check the baud rate, parity and mode, which `multidrop sniff` finds, and whether A and B are swapped";
    OneDirection "one_direction", "Only requests, or only replies",
        "Only one direction is heard"
        => "on a four-wire or RS-232 line, join both directions; otherwise check the devices";
    AmbiguousReplies "ambiguous_replies", "Replies fit two requests",
        "Replies from {} give no values, since they may be late ones to an earlier request",
        Device: "timeout = \"200ms\"\nlate_reply_guard = \"0s\""
        => "leave it so, if the device may ever take longer than that";
    NotOverheard "not_overheard", "Reads find no overheard values",
        "Clients read values of {} that were not overheard within its `cache`",
        Device: "cache = \"10s\""
        => "read only what the other master reads, which `multidrop sniff` lists";

    // Far ends.
    FarEndDown "far_end_down", "Connecting fails",
        "The far end is not connected"
        => "see the message";
    TlsFailed "tls_failed", "The TLS handshake fails",
        "The far end is reached, but TLS fails"
        => "see the message";
    NoCall "no_call", "No far end has dialled in",
        "The far end has not dialled in"
        => "see the message";
    RefusedCalls "refused_calls", "Far ends that dial in are refused",
        "Far ends that dial in are refused"
        => "compare `registration` and `allow` with the far end's settings";
    UdpSilent "udp_silent", "No datagram comes back",
        "No datagram comes back"
        => "check the address and port, that the far end is set to UDP, any firewall, and the unit id";
    FarEndSilent "far_end_silent", "Connected, but no answers",
        "The far end takes the connection, and does not answer"
        => "check the unit id";
    UnitSilent "unit_silent", "One unit is silent",
        "No answer from {} while others answer"
        => "check the unit id";
    ServerSilent "server_silent", "A serial server is silent",
        "Nobody answers"
        => "check that the serial server passes bytes as they are, its baud rate and parity, and the wiring behind it";
    SpeaksRtu "speaks_rtu", "RTU frames come back",
        "The other side speaks RTU",
        Line: "mode = \"rtu\"";
    SpeaksAscii "speaks_ascii", "ASCII frames come back",
        "The other side speaks Modbus ASCII",
        Line: "mode = \"ascii\"";
    SpeaksTcp "speaks_tcp", "Modbus TCP frames come back",
        "The far end speaks Modbus TCP",
        Line: "mode = \"tcp\"";
    Telnet "telnet", "Telnet negotiation arrives",
        "The serial server speaks telnet, which changes every byte FF"
        => "set the server to raw TCP";
    ForeignIds "foreign_ids", "Replies carry other transaction ids",
        "The far end does not return our transaction ids",
        Line: "check_transaction_ids = false";
    MbapLength "mbap_length", "Headers give a wrong length",
        "The far end puts a wrong length into the MBAP header of its replies"
        => "make the converter transparent, and use `mode = \"rtu\"`";
    ConnectDelay "connect_delay", "Requests fail just after connecting",
        "The far end ignores requests that come just after connecting",
        Line: "connect_delay = \"2s\"";
    StaleConnection "stale_connection", "Requests fail after long pauses",
        "The connection stops working when it lies unused",
        Line: "idle_timeout = \"30s\"";
    OneAtATime "one_at_a_time", "Overlapping requests fail",
        "The far end loses requests that come while it works on another",
        Line: "max_in_flight = 1";

    // Frames.
    CrcReplies "crc_replies", "Replies have a swapped CRC",
        "Replies from {} have the two bytes of their CRC in the other order",
        Device: "crc = \"swapped-replies\"";
    CrcSwapped "crc_swapped", "Only swapped CRCs are answered",
        "Requests to {} need the two bytes of their CRC swapped",
        Device: "crc = \"swapped\"";
    Lrc "lrc", "The LRC sums characters",
        "Frames of {} have an LRC that is summed in the other way",
        Device: "lrc = \"characters\"";
    AsciiStart "ascii_start", "Replies start with `>`",
        "Replies from {} start with `>` in place of `:`",
        Device: "ascii_start = \">\"";
    ReplyPauses "reply_pauses", "Replies arrive in pieces",
        "Replies from {} pause for so long that they are cut in two",
        Line: "piece_timeout = \"200ms\"";
    AnswersAsZero "answers_as_zero", "Replies come from address 0",
        "There is a device that answers as address 0 when {} is asked, which is no answer"
        => "give it an address of its own";
    AnswersBroadcasts "answers_broadcasts", "A broadcast is answered",
        "There is a device that answers broadcasts, as address 0"
        => "keep `broadcast_delay` longer than its response time";
    NewAddress "new_address", "The new address confirms",
        "A change of address of {} is confirmed from the new address",
        Device: "reply_from_new_address = true";
    OddConfirmations "odd_confirmations", "Confirmations carry other numbers",
        "Writes to {} are confirmed with other numbers than were sent",
        Device: "check_confirmations = false";
    OddRequests "odd_requests", "Requests break the specification",
        "Requests to {} break the specification, so the gateway refuses them",
        Device: "check_requests = false"
        => "correct the client, unless the device's manual asks for such requests";

    // What a device takes.
    ReadLimit "read_limit", "Only long reads fail",
        "Long reads of {} fail, while short ones are answered",
        Device: "max_read_registers = 16";
    CoilReadLimit "coil_read_limit", "Only long coil reads fail",
        "Long reads of coils or inputs of {} fail, while short ones are answered",
        Device: "max_read_coils = 16";
    WriteLimit "write_limit", "Only long writes fail",
        "Long writes to {} fail, while short ones are confirmed",
        Device: "max_write_registers = 8";
    CoilWriteLimit "coil_write_limit", "Only long coil writes fail",
        "Long writes to coils of {} fail, while short ones are confirmed",
        Device: "max_write_coils = 8";
    MultipleWrites "multiple_writes", "Functions 5 and 6 fail",
        "Writes to {} with function 5 or 6 are not taken",
        Device: "write_function = \"multiple\"";
    SingleWrites "single_writes", "Functions 15 and 16 fail",
        "Writes to {} with function 15 or 16 are not taken",
        Device: "write_function = \"single\"";
    Align "align", "Reads of half a pair fail",
        "Reads of {} fail when they cut a pair of registers",
        Device: "align = 2"
        => "make the client ask for whole pairs";
    ReadBoundary "read_boundary", "Reads across a block fail",
        "Reads of {} fail when they cross from one block of registers into the next",
        Device: "read_boundary = 100";
    IgnoredReads "ignored_reads", "Some reads are never answered",
        "Some reads of {} are never answered, and are held back"
        => "remove the registers that it lacks from the polling";

    // Timing.
    LateReplies "late_replies", "Replies come after the timeout",
        "Replies from {} come after the timeout",
        Device: "timeout = \"2s\"";
    SlowDevice "slow_device", "Reconnecting cuts off every reply",
        "Replies from {} take longer than the timeout, and are lost when the gateway connects anew",
        Device: "timeout = \"5s\"";
    Hurried "hurried", "Quickly repeated requests fail",
        "Requests to {} fail when they come soon after the last one",
        Device: "request_interval = \"500ms\"";
    AfterNeighbour "after_neighbour", "Failures follow another device's reply",
        "Requests to {} fail only right after another device's reply",
        Device: "frame_gap = \"20ms\"";
    ShortGap "short_gap", "Failures follow any frame closely",
        "Requests to {} fail unless the line has been silent for longer than usual",
        Device: "frame_gap = \"20ms\"";
    AfterTimeout "after_timeout", "Failures follow another device's timeout",
        "Requests to {} fail only right after another device's timeout, as with devices built on libmodbus",
        Line: "timeout = \"1s\""
        => "stop polling the silent device";
    SecondTry "second_try", "Only second tries are answered",
        "Requests to {} are answered only at the second try",
        Device: "retries = 1";
    GuardWaits "guard_waits", "Reads wait after lost replies",
        "After each lost reply from {}, its next read has to wait in case that reply still comes",
        Device: "resync = true";
    OutOfOrder "out_of_order", "Replies overtake each other",
        "Replies from {} have come out of order, so `resync` is not used there any more",
        Device: "resync = false";

    // Load and wear.
    LineFull "line_full", "The line has no time left",
        "The line is full",
        Device: "share_reads = true\ncache = \"1s\""
        => "poll less, or raise the baud rate";
    IntervalFull "interval_full", "Polls outrun `request_interval`",
        "More is asked of {} than its `request_interval` lets through",
        Device: "cache = \"2s\"\nshare_reads = true"
        => "poll less";
    ContactLapsed "contact_lapsed", "No poll within `contact_timeout`",
        "Contact with {} has lapsed for longer than its manual allows"
        => "poll it more often";
    EepromWear "eeprom_wear", "Settings keep changing",
        "The EEPROM of {} is wearing out, within ten years at this rate"
        => "write its settings less often";
    EepromLimit "eeprom_limit", "`eeprom_writes_per_day` is reached",
        "Writes to {} are refused, since it has had its `eeprom_writes_per_day`"
        => "write its settings less often";
    PartialWrite "partial_write", "A split write failed",
        "A split write to {} ended as a partial write"
        => "write it again";

    // Clients.
    GivesUp "gives_up", "A client stops waiting first",
        "{} gives up before the gateway does, and may take a late answer for its next one",
        Listener: "answer_within = \"900ms\""
        => "make its timeout longer than the line's `timeout`";
    Impatience "impatience", "A serial master moves on",
        "{} moves on before its answer is ready"
        => "make its timeout longer than the line's `timeout`, or turn on `cache` and `prefetch`";
    RtuOverTcp "rtu_over_tcp", "A client sends RTU frames",
        "{} speaks RTU over TCP, and was closed",
        Listener: "mode = \"rtu\""
        => "set it to Modbus TCP";
    DamagedFrames "damaged_frames", "A master's frames are damaged",
        "{} sends damaged frames, which get no answer"
        => "check that it uses the listener's `mode`, and on a serial port the baud rate, parity and wiring";
    SharedUnit "shared_unit", "Another device answers the master",
        "{} gets replies from another device for a unit that is routed here"
        => "take that unit out of the listener's routes";
    BroadcastRead "broadcast_read", "A client reads unit 0",
        "{} reads unit 0, or another that leads to the broadcast address, which no device answers"
        => "give it the device's unit id, or route that unit with `first_address`";
    UnroutedUnit255 "unit_255", "Unit 255 has no route",
        "{} asked for unit 255, which has no route. Many clients send that by default, and those built on libmodbus, like mbpoll, also in place of units 248-254"
        => "set its unit id, or give such devices lower ones on a second listener";
}
