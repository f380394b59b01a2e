//! A client whose addresses and secrets are in the environment, or in the program, and in no file.

use dsm_client::{Client, Config, Error};
use dsm_wire::config::{CLIENT_FILE, ClientConfig};

use crate::shell::Shell;

#[tokio::test]
async fn a_client_needs_no_file_and_no_error_shows_its_key() {
    let (cluster, shell) = Shell::with_nodes(1).await;
    let ClientConfig { nodes, tls, .. } =
        ClientConfig::load(&cluster.folder().path().join(CLIENT_FILE)).unwrap();
    let [ca, certificate, key] =
        [tls.ca, tls.certificate, tls.key].map(|path| std::fs::read_to_string(path).unwrap());
    let address = nodes.values().next().unwrap().as_str();

    let config = Config::from_pem([("n1", address)], &ca, &certificate, &key).unwrap();
    let client = Client::connect(config).await.unwrap();
    client.map("m").create().await.unwrap().insert("k", &7).await.unwrap();
    let cut = &key[..key.len() - 10];
    let Err(Error::Config { message, .. }) =
        Config::from_pem([("n1", address)], &ca, &certificate, cut)
    else {
        panic!("a key that is cut short was taken")
    };
    assert!(message.contains("private key") && !message.contains(key.lines().nth(1).unwrap()));

    let get = async |name: &str, value: &str| {
        let running = shell.spawn_with("map get m k", |command| {
            command.env_remove("DSM_DIR").env("DSM_NODES", format!(" n1={address},"));
            command.env("DSM_CA", ca.replace('\n', "\r\n")).env("DSM_CERTIFICATE", &certificate);
            command.env("DSM_KEY", key.replace('\n', "\\n")).env(name, value)
        });
        running.finish().await
    };
    assert_eq!(get("DSM_DIR", "").await.exits(0).text(), "7\n");
    get("DSM_KEY", "").await.fails(2, &["DSM_KEY is not set"]);
    get("DSM_NODES", address).await.fails(2, &["give each node its name"]);
    get("DSM_CA", "ca.pem").await.fails(2, &["the CA certificate", "PEM"]);
    get("DSM_DIR", "elsewhere").await.fails(2, &["no cluster in \"elsewhere\""]);
}
