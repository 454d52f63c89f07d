//! `run` takes each of its flags from a variable too, which is how containers are set up.

use std::ffi::OsString;

use clap::parser::ValueSource;

use crate::cli::run::LINE_FLAGS;
use crate::config::closest;
use crate::console::output::remark;

const PREFIX: &str = "MULTIDROP_";

/// In those that Kubernetes sets for a service called multidrop, or multidrop-something.
const OF_SERVICES: [&str; 3] = ["SERVICE_HOST", "SERVICE_PORT", "_TCP"];

/// The value of a flag's variable. An empty one is not set.
pub fn variable(flag: &str) -> Option<OsString> {
    std::env::var_os(name(flag)).filter(|value| !value.is_empty())
}

pub fn name(flag: &str) -> String {
    format!("{PREFIX}{}", flag.to_uppercase())
}

/// The flags of `run` that the command line leaves to a variable which is set, with their values.
/// Warns of variables that stand for no flag.
pub fn flags(command: clap::Command, arguments: &[OsString]) -> Vec<(&'static str, OsString)> {
    let matches = command.ignore_errors(true).try_get_matches_from(arguments);
    let Ok(Some(run)) = matches.as_ref().map(|it| it.subcommand_matches("run")) else {
        return Vec::new();
    };
    for (name, value) in std::env::vars_os() {
        if let Some(warning) = unknown(&name.to_string_lossy(), &value.to_string_lossy()) {
            remark(format!("warning: {warning}"));
        }
    }
    choose(
        |flag| run.value_source(flag) == Some(ValueSource::CommandLine),
        variable,
    )
}

fn unknown(variable: &str, value: &str) -> Option<String> {
    let ending = variable.strip_prefix(PREFIX)?;
    let flags = || LINE_FLAGS.into_iter().chain(["config"]);

    let is_of_service =
        OF_SERVICES.iter().any(|it| ending.contains(it)) || value.starts_with("tcp://");
    if value.is_empty() || is_of_service || flags().any(|it| name(it) == variable) {
        return None;
    }
    let hint = closest(ending, flags()).map(|flag| format!("did you mean {}? ", name(flag)));
    Some(format!(
        "{} has no effect; {}`run` has a variable for each of its flags but --trace, and all else, such as direction control, needs a site file",
        variable.escape_debug(),
        hint.unwrap_or_default()
    ))
}

pub fn argument((flag, value): &(&str, OsString)) -> OsString {
    let mut argument = OsString::from(format!("--{}=", flag.replace('_', "-")));
    argument.push(value);
    argument
}

fn choose(
    is_given: impl Fn(&str) -> bool,
    variable: impl Fn(&str) -> Option<OsString>,
) -> Vec<(&'static str, OsString)> {
    if is_given("file") || is_given("config") {
        return Vec::new();
    }
    if !LINE_FLAGS.into_iter().any(&is_given)
        && let Some(file) = variable("config")
    {
        return vec![("config", file)];
    }
    let is_overruled = |flag: &str| match flag {
        "port" | "connect" => is_given("port") || is_given("connect"),
        "connect_delay" | "udp" => is_given(flag) || is_given("port"),
        _ => is_given(flag),
    };
    LINE_FLAGS
        .into_iter()
        .filter(|flag| !is_overruled(flag))
        .filter_map(|flag| Some((flag, variable(flag)?)))
        // Kubernetes sets MULTIDROP_PORT like this in every pod beside a service called multidrop.
        .filter(|(flag, value)| {
            !(*flag == "port" && value.as_encoded_bytes().starts_with(b"tcp://"))
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(given: &[&str], variables: &[(&str, &str)]) -> String {
        let variable = |flag: &str| {
            let found = variables.iter().find(|(name, _)| *name == flag);
            found.map(|(_, value)| value.into())
        };
        let flags = choose(|flag| given.contains(&flag), variable);
        let arguments = flags
            .iter()
            .map(|flag| argument(flag).into_string().unwrap());
        arguments.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn flags_come_first_then_a_site_file_and_then_the_other_variables() {
        let line = [("connect", "a:1"), ("connect_delay", "1s"), ("baud", "300")];
        let with_file = [&line[..], &[("config", "s.toml")]].concat();
        assert_eq!(
            chosen(&[], &line),
            "--connect=a:1 --connect-delay=1s --baud=300"
        );
        assert_eq!(chosen(&["baud"], &line), "--connect=a:1 --connect-delay=1s");
        assert_eq!(chosen(&[], &with_file), "--config=s.toml");
        assert_eq!(chosen(&["port"], &with_file), "--baud=300");
        assert_eq!(chosen(&["file"], &with_file), "");
        assert_eq!(chosen(&["config"], &with_file), "");
    }

    #[test]
    fn only_a_variable_that_was_meant_for_run_is_warned_of() {
        for (name, value, is_unknown) in [
            ("MULTIDROP_DIRECTION", "rts", true),
            ("MULTIDROP_baud", "300", true),
            ("MULTIDROP_CACHE", "1s", true),
            ("MULTIDROP_HTTP_HOSTS", "a", false),
            ("MULTIDROP_SERVICE_HOST", "10.0.0.1", false),
            ("MULTIDROP_PORT_502_TCP_PROTO", "tcp", false),
            ("MULTIDROP_BAUDRATE", "", false),
            ("BAUDRATE", "300", false),
        ] {
            assert_eq!(unknown(name, value).is_some(), is_unknown, "{name}");
        }
    }

    #[test]
    fn the_address_of_a_kubernetes_service_is_no_port() {
        let variables = [("port", "tcp://10.0.0.1:502"), ("connect", "a:1")];
        assert_eq!(chosen(&[], &variables), "--connect=a:1");
    }
}
