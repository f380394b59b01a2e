//! A work queue whose workers crash: every job is done, and none is acknowledged twice.
//!
//! Some worker processes are killed while they hold a job. When their sessions time out, those jobs
//! go back to the queue for the other workers. So a job may run twice, and its effect must be safe
//! to repeat. Here a job squares a number, and stores the result under that number.
//!
//! Start a cluster with `dsm cluster up --detach`, then `cargo run --example workers`.

use std::io::{BufRead, BufReader, read_to_string, stdin};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use dsm_client::blocking::{Client, Map, Queue};
use dsm_client::{Config, Error};

const JOBS: i64 = 20;
const CRASHES: usize = 2;
const WORKERS: usize = 2;
/// How long a dead worker keeps its job.
const SESSION_TIMEOUT: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(60);
/// The key that counts acknowledgements, so that the workers know when to stop.
const FINISHED: &str = "finished";

fn main() -> Result<()> {
    let config = Config::discover()?.timeout(TIMEOUT).session_timeout(SESSION_TIMEOUT);
    let client = Client::connect(config)?;
    let result = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => lead(&client),
        [role, queue, map] => play(&client, role, queue, map),
        _ => Err(anyhow::anyhow!("this example takes no arguments")),
    };
    client.close();
    result
}

fn play(client: &Client, role: &str, queue: &str, map: &str) -> Result<()> {
    let jobs = client.queue(queue).open()?;
    match role {
        "work" => work(&jobs, &client.map(map).open()?),
        "hang" => hang(&jobs),
        _ => bail!("there is no role {role:?}"),
    }
}

/// Prints each job that it has acknowledged.
fn work(jobs: &Queue<i64>, results: &Map<i64>) -> Result<()> {
    let start = Instant::now();
    while results.get(FINISHED)?.map_or(0, |count| *count) < JOBS {
        ensure!(start.elapsed() < 2 * TIMEOUT, "a job never came back");
        let Some(delivery) = jobs.try_pop(Duration::from_millis(200))? else { continue };
        let number = delivery.job()?;
        results.insert(&number.to_string(), &(number * number))?;
        match delivery.ack() {
            Ok(()) => println!("{number}"),
            // This worker stalled for its session timeout, so the job has gone back.
            Err(Error::LockLost { .. }) => continue,
            Err(error) => return Err(error.into()),
        }
        results.add(FINISHED, 1)?;
    }
    Ok(())
}

/// Takes a job, prints it, and holds it until this process is killed or its parent has gone.
fn hang(jobs: &Queue<i64>) -> Result<()> {
    let delivery = jobs.pop()?;
    println!("{}", delivery.job()?);
    read_to_string(stdin())?;
    Ok(())
}

fn lead(client: &Client) -> Result<()> {
    let run = SystemTime::UNIX_EPOCH.elapsed()?.as_nanos();
    let (queue, map) = (format!("workers-jobs-{run}"), format!("workers-results-{run}"));
    let result = supervise(client, &queue, &map);
    let deleted = client.delete_region(&queue).and(client.delete_region(&map));
    result.and(deleted.map_err(Into::into))
}

fn supervise(client: &Client, queue: &str, map: &str) -> Result<()> {
    let jobs = client.queue::<i64>(queue).create()?;
    let results = client.map::<i64>(map).create()?;
    for number in 0..JOBS {
        jobs.push(&number)?;
    }
    for _ in 0..CRASHES {
        let mut victim = Worker::start("hang", queue, map)?;
        let number = victim.printed()?.next().context("a worker took no job")??;
        victim.0.kill()?;
        println!("killed a worker that held job {number}");
    }

    let workers = [(); WORKERS].map(|()| Worker::start("work", queue, map));
    let mut acknowledged = Vec::new();
    for worker in workers {
        let mut worker = worker?;
        for line in worker.printed()? {
            acknowledged.push(line?.parse::<i64>()?);
        }
        let status = worker.0.wait()?;
        ensure!(status.success(), "a worker ended with {status}");
    }

    acknowledged.sort_unstable();
    ensure!(acknowledged.iter().copied().eq(0..JOBS), "these were acknowledged: {acknowledged:?}");
    ensure!(jobs.try_pop(Duration::ZERO)?.is_none(), "an acknowledged job is still in the queue");
    for number in 0..JOBS {
        let square = results.get(&number.to_string())?;
        ensure!(square.as_deref() == Some(&(number * number)), "job {number} gave {square:?}");
    }
    println!("despite {CRASHES} crashes, all {JOBS} jobs were done and acknowledged once");
    Ok(())
}

/// A copy of this program, which is killed if it is still running when this is dropped.
struct Worker(Child);

impl Worker {
    fn start(role: &str, queue: &str, map: &str) -> Result<Self> {
        let mut copy = Command::new(std::env::current_exe()?);
        copy.args([role, queue, map]).stdin(Stdio::piped()).stdout(Stdio::piped());
        Ok(Self(copy.spawn()?))
    }

    fn printed(&mut self) -> Result<std::io::Lines<impl BufRead + use<>>> {
        Ok(BufReader::new(self.0.stdout.take().context("the output is already taken")?).lines())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
