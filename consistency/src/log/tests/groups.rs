use std::sync::Arc;

use super::*;
use crate::group::{Blueprint, Group, GroupTable, Placed, Placement, Quota};

const ONE: GroupId = GroupId(1);
const TWO: GroupId = GroupId(2);

fn bytes(model: Model) -> Blueprint {
    Blueprint::Bytes(RegionSpec { size: 8, model, cached: true, registers: None })
}

impl Log {
    /// Logs the table of this version, in which each group uses so much of a quota of 100.
    fn set_groups(&mut self, version: u64, used: &[(GroupId, u64)], is_forced: bool) {
        let group = |&(id, used_bytes): &(GroupId, u64)| {
            let (founders, hosts) = Default::default();
            (
                id,
                Group {
                    request: 0,
                    founders,
                    hosts,
                    quota: Quota::Fixed(100),
                    used_bytes,
                    is_serving: true,
                },
            )
        };
        let groups = used.iter().map(group).collect();
        let table = GroupTable {
            version: TableVersion(version),
            last_group: TWO,
            groups,
            ..GroupTable::default()
        };
        self.apply(Command::SetGroups { table: Arc::new(table), is_forced }).unwrap();
    }

    fn place(
        &mut self,
        region: &str,
        model: Model,
        placement: Placement,
    ) -> Result<RegionId, Refusal> {
        let blueprint = bytes(model).into();
        match self.run(A, Operation::Place { name: name(region), blueprint, placement })? {
            Outcome::Created(id) => Ok(id),
            other => panic!("{other:?}"),
        }
    }

    fn placed(&self, id: RegionId) -> Arc<Placed> {
        self.machine.directory().of(id.group()).find(|placed| placed.id == id).unwrap().clone()
    }
}

fn home() -> Log {
    let mut log = Log::new(Model::Linearizable);
    log.set_groups(1, &[(ONE, 0), (TWO, 0)], false);
    log
}

#[test]
fn a_region_goes_where_there_is_most_room_and_then_where_there_are_fewest() {
    let mut log = home();
    let group_of = |log: &mut Log, region, model, placement| {
        log.place(region, model, placement).map(RegionId::group)
    };
    assert_eq!(group_of(&mut log, "a", Model::Sequential, Placement::Anywhere), Ok(ONE));
    assert_eq!(group_of(&mut log, "b", Model::Sequential, Placement::Anywhere), Ok(TWO));
    log.set_groups(2, &[(ONE, 50), (TWO, 0)], false);
    for region in ["c", "d"] {
        assert_eq!(group_of(&mut log, region, Model::Sequential, Placement::Anywhere), Ok(TWO));
    }
    assert_eq!(group_of(&mut log, "e", Model::Causal, Placement::Anywhere), Ok(GroupId::HOME));
    assert_eq!(group_of(&mut log, "f", Model::Causal, Placement::Beside(name("a"))), Ok(ONE));
    let taken = group_of(&mut log, "a", Model::Causal, Placement::In(GroupId::HOME));
    assert_eq!(taken, Err(Refusal::RegionExists { region: name("a") }));
    let nowhere = group_of(&mut log, "g", Model::Causal, Placement::In(GroupId(3)));
    assert_eq!(nowhere, Err(Refusal::NoSuchGroup { group: GroupId(3) }));
}

#[test]
fn a_group_adopts_in_order_once_and_past_its_limits() {
    let mut home = home();
    let ids =
        ["a", "b"].map(|region| home.place(region, Model::Sequential, Placement::In(ONE)).unwrap());
    let mut data = Log { machine: StateMachine::default(), ..Log::new(Model::Sequential) };
    data.apply(Command::SetLimits(Limits { resident_bytes: 0, regions: 0, sessions: 1 })).unwrap();
    for (offered, adopted) in [(1, 0), (0, 1), (0, 1), (1, 2)] {
        data.apply(Command::Adopt(home.placed(ids[offered]))).unwrap();
        assert_eq!(data.machine.catalog().count(), adopted);
    }
    data.apply(Command::Delete(ids[0])).unwrap();
    data.apply(Command::Adopt(home.placed(ids[0]))).unwrap();
    assert!(data.machine.was_deleted(ids[0]));
}

#[test]
fn a_namesake_starts_above_the_tokens_of_the_group_that_freed_the_name() {
    let mut log = home();
    let first = log.place("a", Model::Sequential, Placement::In(ONE)).unwrap();
    let free = Command::Free { regions: vec![first], last_token: FencingToken(900) };
    log.apply(free.clone()).unwrap();
    let second = log.place("a", Model::Sequential, Placement::In(TWO)).unwrap();
    log.apply(free).unwrap();
    assert_eq!(log.machine.id_of(&name("a")), Ok(second));
    assert_eq!(log.placed(second).floor, FencingToken(900));
}

#[test]
fn a_table_is_void_out_of_turn_or_if_it_drops_regions_unforced() {
    let mut log = home();
    log.place("a", Model::Sequential, Placement::In(ONE)).unwrap();
    log.set_groups(3, &[(ONE, 0)], false);
    log.set_groups(2, &[(TWO, 0)], false);
    assert_eq!(log.machine.directory().table.version, TableVersion(1));
    log.set_groups(2, &[(TWO, 0)], true);
    let again = log.place("a", Model::Sequential, Placement::Anywhere).unwrap();
    assert!(log.placed(again).floor.0 >= crate::limits::TOKEN_LEAP);
}
