//! Internal to dsm: messages, their codec, and QUIC with mutual TLS.
