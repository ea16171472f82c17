//! The Content Security Policy, which allows the page's own style sheet, script and empty icon, and nothing else.

/// The directives that a `<meta>` element can hold. The hashes are those of `STYLE` and `REFRESH_SCRIPT`.
macro_rules! document_policy {
    () => {
        "default-src 'none'; style-src 'sha256-vME3Z5vlSbZm0pxVhc3mqT627WJD2v5TxyAL4C20MoQ='; \
         script-src 'sha256-x5PFwBwpyol9sWMSDTPOQGb3ulN0YdJ2aK9qrJxw5rc='; \
         img-src data:; base-uri 'none'; form-action 'none'"
    };
}

/// The value of the `Content-Security-Policy` header that the page should be served with.
pub const CONTENT_SECURITY_POLICY: &str = concat!(document_policy!(), "; frame-ancestors 'none'");

/// Browsers report `frame-ancestors` in a `<meta>` element as an error.
pub const META_POLICY: &str = document_policy!();

pub const STYLE: &str = include_str!("style.css");

/// The live page's only script. A `<meta>` refresh cannot do its work: that loses a fragment that was set after the
/// page loaded, and does not reload a URL that has one. This also waits while the operator is copying a command.
pub const REFRESH_SCRIPT: &str =
    "setInterval(() => document.hasFocus() && String(getSelection()) || location.reload(), 30000)";

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use sha2::{Digest, Sha256};

    use super::*;

    #[test]
    fn the_policy_has_the_hashes_of_the_style_sheet_and_the_script() {
        for (directive, text) in [("style-src", STYLE), ("script-src", REFRESH_SCRIPT)] {
            let source = format!("{directive} 'sha256-{}'", BASE64_STANDARD.encode(Sha256::digest(text)));
            assert!(CONTENT_SECURITY_POLICY.contains(&source), "policy.rs needs {source}");
        }
    }
}
