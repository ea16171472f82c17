//! The `saip` command.
#![forbid(unsafe_code)]

mod keygen;
mod request;
mod signing;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

/// Makes SAIP keys and signs requests with them
#[derive(Parser)]
#[command(name = "saip", version)]
enum Command {
    /// Make a key file, and print the TXT record to publish
    Keygen(keygen::Arguments),
    /// Print the header line for one request, for `curl -H @-`
    Sign(signing::Arguments),
    /// Send one signed request, and print the answer
    Request(request::Arguments),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Keygen(arguments) => keygen::run(&arguments),
        Command::Sign(arguments) => {
            arguments.header("GET").and_then(|(_, value)| Ok(writeln!(std::io::stdout(), "SAIP: {value}")?))
        }
        Command::Request(arguments) => request::run(&arguments),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("saip: {error:#}");
            ExitCode::FAILURE
        }
    }
}
