//! `dsm demo registers`: strong registers from weak ones, and what each construction costs.
//!
//! No real memory is as weak as a safe bit on demand. So the class of each construction comes from
//! the explorer, and its cost from the cluster.

use anyhow::Result;
use dsm_algorithms::explore::Class::{self, Atomic, Regular, Safe};
use dsm_algorithms::explore::{Semantics, Simulated, System};
use dsm_algorithms::register::{
    Base, Binary, MultiWriter, ReaderMatrix, Register, RegularBit, Replicated, Spec, Timestamped,
    Tower, UnaryAtomic, UnaryRegular, UnarySafe,
};
use dsm_algorithms::{Layout, ProcessId};
use dsm_client::Model;

use super::{Findings, Memory, Stage, steps};
use crate::exit::Exit;

/// The processes and the values of the registers that are measured.
const N: u64 = 3;
const M: u64 = 8;
/// The writes that a construction with stamps allows.
const BUDGET: u64 = 3;

const LEGEND: &str = "\
\"gives\" is the strongest class that allows every interleaving of a small case, on simulated
registers that are as weak as \"from\" says. So below atomic, some run breaks the next class.
The steps are from an abd region, with n = 3 processes and m = 8 values (2 for the bit and the
tower, which has a budget of b = 1 write). SR and MR are one reader and many; SW and MW, writers.";

type Build<M, R> = fn(Spec, &mut Layout<M>) -> dsm_algorithms::Result<R>;

/// A construction, once for each kind of memory.
struct Construction<S, R> {
    name: &'static str,
    simulated: Build<Simulated, S>,
    real: Build<Memory, R>,
}

/// A construction directly over base registers. A closure has one type, so it is written twice.
macro_rules! over_base {
    ($name:ident $(, $budget:expr)?) => {
        Construction {
            name: stringify!($name),
            simulated: |spec, layout| $name::new(spec, $($budget,)? |it| Base::new(it, layout)),
            real: |spec, layout| $name::new(spec, $($budget,)? |it| Base::new(it, layout)),
        }
    };
}

/// What a construction makes of what, and a case that shows it.
struct Claim {
    from: (Semantics, &'static str),
    gives: (Class, &'static str),
    /// For [`System::scripted`].
    scripts: &'static [&'static str],
}

/// The most steps that a read and a write may take, on a register of this many values.
struct Cost {
    values: u64,
    formulas: &'static str,
    bounds: [u64; 2],
}

pub async fn run() -> Result<Exit> {
    let stage = Stage::start().await?;
    let headings = ["construction", "from", "gives", "read", "write", "bounds"];
    let mut table = Table { stage: &stage, findings: Findings::new(headings) };
    let (safe, regular, atomic) = (Semantics::Safe, Semantics::Regular, Semantics::Atomic);
    let claim = |from, gives, scripts| Claim { from, gives, scripts };
    let cost = |formulas, bounds| Cost { values: M, formulas, bounds };

    let copies = claim((regular, "SRSW"), (Regular, "MRSW"), &["12", "r", "r"]);
    table.add(over_base!(Replicated), copies, cost("1, n", [1, N])).await?;
    let binary = claim((safe, "bits"), (Safe, "integer"), &["34", "rr"]);
    table.add(over_base!(Binary), binary, cost("⌈log₂ m⌉ each", [M.ilog2().into(); 2])).await?;
    let bit = claim((safe, "bit"), (Regular, "bit"), &["0110", "rr"]);
    table.add(over_base!(RegularBit), bit, Cost { values: 2, ..cost("1, 1", [1, 1]) }).await?;
    let unary = claim((safe, "bits"), (Safe, "integer"), &["12", "rr"]);
    table.add(over_base!(UnarySafe), unary, cost("m, m", [M, M])).await?;
    let unary = claim((regular, "bits"), (Regular, "integer"), &["102", "rr"]);
    table.add(over_base!(UnaryRegular), unary, cost("m, m", [M, M])).await?;
    let unary = claim((atomic, "bits"), (Atomic, "integer"), &["3102", "rr"]);
    table.add(over_base!(UnaryAtomic), unary, cost("2m − 1, m", [2 * M - 1, M])).await?;
    let stamped = claim((regular, "SRSW"), (Atomic, "SRSW"), &["212", "rrr"]);
    table.add(over_base!(Timestamped, BUDGET), stamped, cost("1, 1", [1, 1])).await?;
    let matrix = claim((atomic, "SRSW"), (Atomic, "MRSW"), &["21", "r", "r"]);
    table.add(over_base!(ReaderMatrix, BUDGET), matrix, cost("2n − 1, n", [2 * N - 1, N])).await?;
    let writers = claim((atomic, "MRSW"), (Atomic, "MRMW"), &["2r", "1", "r"]);
    table.add(over_base!(MultiWriter, BUDGET), writers, cost("n, n + 1", [N, N + 1])).await?;

    let tower = Construction {
        name: "Tower",
        simulated: |spec, layout| Tower::new(spec, 2, layout),
        real: |spec, layout| Tower::new(spec, 1, layout),
    };
    // The top two layers make at most 2n² accesses, each of up to m(b + 1)³ bits.
    let steps = Cost { values: 2, ..cost("2n²m(b + 1)³ each", [2 * N * N * 2 * 8; 2]) };
    table.add(tower, claim((safe, "SRSW bits"), (Atomic, "MRMW"), &["1", "2r"]), steps).await?;
    table.findings.print(LEGEND)
}

struct Table<'a> {
    stage: &'a Stage,
    findings: Findings<6>,
}

impl Table<'_> {
    async fn add<S: Register, R: Register>(
        &mut self,
        construction: Construction<S, R>,
        Claim { from, gives, scripts }: Claim,
        cost: Cost,
    ) -> Result<()> {
        let class = explore(construction.simulated, from.0, scripts)?;

        let mut layouts = self.stage.layouts(Model::Abd, N as usize).await?;
        let (layout, highest) = (&mut layouts[0], cost.values - 1);
        let spec = Spec::new(layout.process(), highest).written_by(ProcessId::new(0))?;
        let mut register = (construction.real)(spec, layout)?;
        register.write(highest).await?;
        let write = steps(layout);
        let is_kept = register.read().await? == highest;
        let read = steps(layout);

        let row = [
            construction.name.to_owned(),
            format!("{} {}", format!("{:?}", from.0).to_lowercase(), from.1),
            format!("{class} {}", gives.1),
            read.to_string(),
            write.to_string(),
            cost.formulas.to_owned(),
        ];
        let is_bounded = read <= cost.bounds[0] && write <= cost.bounds[1];
        self.findings.add(row, class == gives.0 && is_kept && is_bounded);
        Ok(())
    }
}

/// The class of a register that holds just the values in the scripts.
fn explore<R: Register>(
    build: Build<Simulated, R>,
    base: Semantics,
    scripts: &[&str],
) -> dsm_algorithms::Result<Class> {
    let max = scripts.concat().chars().filter_map(|letter| letter.to_digit(10)).fold(1, u32::max);
    let system = System::scripted(scripts, max.into(), build).registers(base);
    let runs = system.explore()?.runs().collect::<Result<Vec<_>, _>>()?;
    Class::of(runs, max.into())
}
