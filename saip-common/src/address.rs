//! Addresses as the maps hold them.

/// An IPv6 address, or an IPv4 one in its mapped form, in network byte order.
pub type Address = [u32; 4];

/// What counts as one client: an IPv4 address, or an IPv6 /64. It is the key of the SHUT_OUT map.
#[inline(always)]
pub fn client_network([a, b, c, d]: Address) -> Address {
    if (a | b) == 0 && c == 0xffff_u32.to_be() { [a, b, c, d] } else { [a, b, 0, 0] }
}
