//! Internal to dsm: histories, and a checker for each consistency model.
