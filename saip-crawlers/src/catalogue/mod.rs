//! The built-in catalogue.
