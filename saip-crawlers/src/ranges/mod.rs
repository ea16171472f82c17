//! Published lists of addresses.
