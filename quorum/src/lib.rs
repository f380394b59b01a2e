//! Internal to dsm: quorum systems and ABD registers, without I/O.
