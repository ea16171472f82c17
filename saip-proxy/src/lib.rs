//! Listeners, TLS, HTTP and upstreams.
