//! `dsm cluster init`. A "host" is a folder to which one bundle has been copied.

use std::fs;

use dsm_harness::{PATIENCE, Port};
use dsm_wire::config::{ClientConfig, NodeConfig};
use rustix::process::Signal;

use crate::operator::is_private;
use crate::shell::{Running, Shell};
use crate::support::Result;

const HOME: &str = "notre grappe é";

/// Someone with the cluster's folder in [`HOME`].
struct Deployer(Shell);

impl Deployer {
    async fn init(arguments: &str) -> Self {
        let deployer = Self(Shell::new());
        deployer.ok(&format!("cluster init {arguments}")).await;
        deployer
    }

    async fn ok(&self, line: &str) -> String {
        self.0.ok(&format!("{line} --dir '{HOME}' --timeout {}", PATIENCE.as_secs())).await
    }

    fn config(&self, node: &str) -> Result<NodeConfig> {
        Ok(NodeConfig::load(&self.0.path(HOME).join("nodes").join(node).join("node.toml"))?)
    }

    fn copy(&self, bundle: &str, host: &str) -> Result {
        fs::create_dir_all(self.0.path(host))?;
        for file in self.0.path(HOME).join(bundle).read_dir()? {
            let file = file?;
            fs::copy(file.path(), self.0.path(host).join(file.file_name()))?;
        }
        Ok(())
    }

    fn copy_node(&self, node: &str) -> Result {
        self.copy(&format!("nodes/{node}"), &format!("hôte {node}"))
    }

    /// Returns once the node listens.
    async fn start(&self, node: &str) -> Result<Running> {
        self.copy_node(node)?;
        let mut running = self.0.spawn(&format!("node --config 'hôte {node}/node.toml'"));
        running.says("started").await;
        Ok(running)
    }
}

/// The ports stay reserved for as long as the first part lives.
fn addresses<const N: usize>(hosts: [&str; N]) -> ([Port; N], [String; N]) {
    let ports = hosts.map(|_| Port::reserve().unwrap());
    let addresses =
        std::array::from_fn(|at| format!("{}:{}", hosts[at], ports[at].address().port()));
    (ports, addresses)
}

#[tokio::test]
async fn nodes_with_a_name_an_ipv4_and_an_ipv6_address_start_in_any_order() -> Result {
    for order in ["abc", "acb", "bac", "bca", "cab", "cba"] {
        let (_ports, [a, b, c]) = addresses(["localhost", "127.0.0.1", "[::1]"]);
        let deployer = Deployer::init(&format!("a={a} b={b} c={c}")).await;
        let mut nodes = Vec::new();
        for node in order.chars() {
            nodes.push(deployer.start(&node.to_string()).await?);
        }
        deployer.copy("client", "program")?;
        fs::remove_dir_all(deployer.0.path(HOME))?;

        let options = format!("--dir program --timeout {}", PATIENCE.as_secs());
        deployer.0.ok(&format!("region create r --size 8 {options}")).await;
        for (before, node) in order.chars().enumerate() {
            let said = deployer.0.ok(&format!("add r 0 1 --node {node} {options}")).await;
            assert_eq!(said, format!("{before}\n"), "{order}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn members_backups_and_rotation_work_from_the_folder_and_keep_its_bundles_current() -> Result
{
    let (_ports, [a, b, c]) = addresses(["localhost"; 3]);
    let deployer = Deployer::init(&format!("n1={a} n2={b} --data-dir state")).await;
    let (shell, home) = (&deployer.0, deployer.0.path(HOME));
    let (_first, second) = (deployer.start("n1").await?, deployer.start("n2").await?);
    deployer.ok("region create r --size 8").await;
    deployer.ok("backup saved").await;
    assert!(deployer.ok("cluster status").await.contains("leader"));
    for line in ["cluster up", "cluster down", "member add n3"] {
        shell.run(&format!("{line} --dir '{HOME}'")).await.fails(2, &["on other hosts"]);
    }

    let noted = ["nodes/n1/node.toml", "client/client.toml", "admin.toml"].map(|it| home.join(it));
    for file in &noted {
        fs::write(file, format!("# mine\n{}", fs::read_to_string(file)?))?;
    }
    deployer
        .ok(&format!("certs issue --role node --name n3 --address {c} '{HOME}/nodes/n3'"))
        .await;
    let third = deployer.start("n3").await?;
    deployer.ok(&format!("member add n3 --address {c}")).await;
    assert!(shell.path("hôte n3/state").is_dir());
    deployer.ok("member remove n2").await;
    second.finish().await.exits(0).says(&["has been removed"]);
    assert!(home.join("nodes/n2.removed-1/node.key").exists());
    let listed = ClientConfig::load(&home.join("admin/admin.toml"))?.nodes;
    assert!(listed.keys().map(|name| name.as_str()).eq(["n1", "n3"]));
    assert_eq!(deployer.config("n1")?.nodes, listed);
    for file in &noted {
        let text = fs::read_to_string(file)?;
        assert!(text.starts_with("# mine\n") && text.contains(&c), "{text}");
    }

    deployer.copy("client", "stale")?;
    let removed_key = fs::read(home.join("nodes/n2.removed-1/node.key"))?;
    for phase in ["trust", "reissue", "retire"] {
        deployer.ok(&format!("certs rotate --ca --phase {phase}")).await;
        ["n1", "n3"].into_iter().try_for_each(|node| deployer.copy_node(node))?;
    }
    assert_eq!(fs::read(home.join("nodes/n2.removed-1/node.key"))?, removed_key);
    deployer.copy("admin", "fresh")?;
    shell.ok(&format!("backup again --dir fresh --timeout {}", PATIENCE.as_secs())).await;
    assert!(shell.ok("cluster status --dir fresh").await.contains("n3"));
    shell.run("region list --dir stale").await.fails(2, &["certificate was refused"]);
    third.signal(Signal::TERM);
    third.finish().await.exits(0);
    Ok(())
}

#[tokio::test]
async fn a_node_listens_on_the_wildcard_unless_its_own_address_reaches_everyone() -> Result {
    for (arguments, expected) in [
        ("a=10.0.0.1:1 b=10.0.0.2:2", None),
        ("a=[fd00::1]:1 b=[fd00::2]:2", None),
        ("a=10.0.0.1:1 b=[fd00::2]:2", Some("[::]:1")),
        ("a=10.0.0.1:1 b=b.example:2", Some("[::]:1")),
        ("a=a.example:1 --listen 0.0.0.0", Some("0.0.0.0:1")),
    ] {
        let listen = Deployer::init(arguments).await.config("a")?.listen;
        assert_eq!(listen.map(|it| it.to_string()).as_deref(), expected, "{arguments}");
    }
    Ok(())
}

#[tokio::test]
async fn a_later_node_is_set_up_like_the_first() -> Result {
    let options = "--data-dir /srv/dsm --listen 0.0.0.0 --monitoring 0.0.0.0:9";
    let deployer = Deployer::init(&format!("a=a.example:1 {options}")).await;
    deployer.ok(&format!("certs issue --role node --name b --address b:2 '{HOME}/nodes/b'")).await;
    for (node, listen) in [("a", "0.0.0.0:1"), ("b", "0.0.0.0:2")] {
        let config = deployer.config(node)?;
        assert_eq!(config.data_dir.to_str(), Some("/srv/dsm"));
        assert_eq!(config.listen, Some(listen.parse()?));
        assert_eq!(config.monitoring.listen, Some("0.0.0.0:9".parse()?));
    }
    Ok(())
}

#[tokio::test]
async fn keys_are_private_and_nothing_is_overwritten() -> Result {
    let shell = Shell::new();
    let done = shell.run("cluster init a=a.example:1 --dir 'my cluster'").await.exits(0);
    let table = done.says(&["dsm node --config", "--dir 'my cluster'"]).text();
    assert!(table.contains("my cluster/nodes/a  the host of a.example:1"), "{table}");
    let keys = ["ca.key", "nodes/a/node.key", "client/client.key", "admin/admin.key"];
    let keys = keys.map(|key| shell.path("my cluster").join(key));
    assert!(keys.iter().all(|key| is_private(key)));

    let before = keys.each_ref().map(|key| fs::read(key).unwrap());
    shell.run("cluster init a=b.example:1 --dir 'my cluster'").await.fails(2, &["already"]);
    assert_eq!(keys.map(|key| fs::read(key).unwrap()), before);

    fs::create_dir_all(shell.path("other/nodes"))?;
    shell.run("cluster init a=a.example:1 --dir other").await.fails(2, &["nodes", "in the way"]);
    assert_eq!(shell.path("other").read_dir()?.count(), 1);
    Ok(())
}

#[tokio::test]
async fn a_bad_list_of_nodes_writes_nothing() {
    let shell = Shell::new();
    let crowd: String = (1..=65).map(|number| format!("n{number}=h:{number} ")).collect();
    for (nodes, words) in [
        ("", "NAME=HOST:PORT"),
        ("db1.example:7400", "a name and an address"),
        ("a=db1.example", "not an address"),
        ("a=fd00::1:7400", "[fd00::1]:7400"),
        ("a=0.0.0.0:7400", "--listen"),
        ("../a=h:1", "its folder's"),
        ("=h:1", "its folder's"),
        ("a=h:1 --data-dir=~/data", "not expanded"),
        ("a=h:1 a=h:2", "twice"),
        ("a=h:1 b=H:1", "same address"),
        (&crowd, "at most 64"),
    ] {
        shell.run(&format!("cluster init {nodes}")).await.fails(2, &[words]);
        assert!(shell.is_empty(), "{nodes}");
    }
}
