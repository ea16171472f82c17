//! Writes numbers, addresses and times of day.

use std::io::Write;
use std::net::IpAddr;

use crate::calendar::DateTime;

pub fn integer(value: impl itoa::Integer, into: &mut Vec<u8>) {
    into.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

/// The last `N` digits, with leading zeros.
pub fn digits<const N: usize>(mut value: u32, into: &mut Vec<u8>) {
    let mut digits = [0; N];
    for digit in digits.iter_mut().rev() {
        *digit = b'0' + (value % 10) as u8;
        value /= 10;
    }
    into.extend_from_slice(&digits);
}

pub fn time_of_day(time: &DateTime, into: &mut Vec<u8>) {
    digits::<2>(time.hour, into);
    into.push(b':');
    digits::<2>(time.minute, into);
    into.push(b':');
    digits::<2>(time.second, into);
}

pub fn address(address: IpAddr, into: &mut Vec<u8>) {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            for octet in address.octets() {
                integer(octet, into);
                into.push(b'.');
            }
            into.pop();
        }
        // Writing to a Vec cannot fail.
        IpAddr::V6(address) => _ = write!(into, "{address}"),
    }
}
