//! The shortest tour of some cities, found by branch and bound in several processes.
//!
//! The distances are a shared array. A queue holds the beginnings of tours: a worker splits a short one
//! into more jobs, and searches below a longer one itself. The length of the best tour so far is a key of a
//! map, which each step of the search reads from local memory. So a good tour that one worker finds cuts
//! the others' searches short at once. Dynamic programming then checks the result.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example salesman`.

mod team;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dsm_client::blocking::{Array, Client, Map, Queue, View};

const WORKERS: usize = 3;
const CITIES: usize = 12;
/// A path with fewer cities than this is split into jobs.
const JOB_CITIES: usize = 3;
const BEST: &str = "best";

/// Cities in the order in which they are visited, from city 0.
type Path = Vec<usize>;

fn main() -> Result<()> {
    team::Team { name: "salesman", workers: WORKERS, create, work, check }.run()
}

fn distances(client: &Client, name: &str) -> dsm_client::Result<Array<u32>> {
    client.array(&format!("{name}-distances")).shape([CITIES, CITIES]).open_or_create()
}

fn jobs(client: &Client, name: &str) -> dsm_client::Result<Queue<Path>> {
    client.queue(&format!("{name}-jobs")).open_or_create()
}

fn bound(client: &Client, name: &str) -> dsm_client::Result<Map<u32>> {
    client.map(&format!("{name}-bound")).open_or_create()
}

fn create(client: &Client, name: &str) -> Result<()> {
    let places: [[u32; 2]; CITIES] =
        rand::random::<[[u8; 2]; CITIES]>().map(|it| it.map(u32::from));
    let mut table = distances(client, name)?.view(..)?;
    for (index, distance) in table.get_mut(..)?.iter_mut().enumerate() {
        let (from, to) = (places[index / CITIES], places[index % CITIES]);
        *distance = from[0].abs_diff(to[0]) + from[1].abs_diff(to[1]);
    }
    table.sync()?;
    bound(client, name)?.insert(BEST, &u32::MAX)?;
    Ok(jobs(client, name)?.push(&vec![0])?)
}

struct Search {
    distances: View<u32>,
    jobs: Queue<Path>,
    bound: Map<u32>,
}

impl Search {
    fn distance(&self, from: usize, to: usize) -> u32 {
        self.distances[from * CITIES + to]
    }

    /// Tries every tour that begins with `path`, whose own length is `length`.
    fn explore(&self, path: &mut Path, length: u32) -> Result<()> {
        let last = path[path.len() - 1];
        // No detour is shorter than going straight home.
        let least = length + self.distance(last, 0);
        if least >= *self.bound.get(BEST)?.context("the bound is gone")? {
            return Ok(());
        }
        if path.len() == CITIES {
            self.bound.update(BEST, |best| *best = least.min(*best))?;
            return Ok(());
        }
        let mut unvisited: Vec<usize> = (0..CITIES).filter(|city| !path.contains(city)).collect();
        unvisited.sort_by_key(|&city| self.distance(last, city));
        for city in unvisited {
            path.push(city);
            if path.len() <= JOB_CITIES {
                self.jobs.push(path)?;
            } else {
                self.explore(path, length + self.distance(last, city))?;
            }
            path.pop();
        }
        Ok(())
    }
}

fn work(client: &Client, name: &str, _worker: usize) -> Result<()> {
    let distances = distances(client, name)?.view(..)?;
    let search = Search { distances, jobs: jobs(client, name)?, bound: bound(client, name)? };
    // A job counts until it is acknowledged, and by then the jobs that it was split into are pushed.
    while search.jobs.count()? > 0 {
        let Some(delivery) = search.jobs.try_pop(Duration::from_millis(100))? else { continue };
        let mut path = delivery.job()?;
        let length = path.windows(2).map(|leg| search.distance(leg[0], leg[1])).sum();
        search.explore(&mut path, length)?;
        delivery.ack()?;
    }
    Ok(())
}

/// The algorithm of Bellman, Held and Karp: for each set of cities, the shortest path through all of them
/// to each.
fn shortest_tour(distances: &[u32]) -> u32 {
    let mut shortest = vec![[u32::MAX; CITIES]; 1 << CITIES];
    shortest[0][0] = 0;
    for visited in 0..shortest.len() {
        for last in 0..CITIES {
            for next in (0..CITIES).filter(|next| visited & 1 << next == 0) {
                let length =
                    shortest[visited][last].saturating_add(distances[last * CITIES + next]);
                let known = &mut shortest[visited | 1 << next][next];
                *known = length.min(*known);
            }
        }
    }
    shortest[shortest.len() - 1][0]
}

fn check(client: &Client, name: &str) -> Result<()> {
    let found = *bound(client, name)?.get(BEST)?.context("the bound is gone")?;
    let shortest = shortest_tour(&distances(client, name)?.view(..)?);
    ensure!(
        found == shortest,
        "the workers found a tour of {found}, and the shortest is {shortest}"
    );
    println!("the shortest tour of {CITIES} cities is {found}, as dynamic programming confirms");
    Ok(())
}
