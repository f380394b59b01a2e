//! The checkers, tested on written scenarios and against searches that follow the definitions.

mod format;
mod generate;
mod linearizable;
mod naive;
mod regular;
mod script;
mod sequential;
mod synchronized;
mod weak;
