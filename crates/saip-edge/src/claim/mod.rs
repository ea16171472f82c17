//! What a request says about who sent it.

pub mod saip;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Saip,
}

impl Protocol {
    /// The value of the `SAIP-Protocol` header.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Saip => "saip",
        }
    }
}
