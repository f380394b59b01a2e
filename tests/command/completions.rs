//! `dsm completions`.

use crate::shell::Shell;

#[tokio::test]
async fn bash_completes_subcommands_and_options() {
    let shell = Shell::new();
    shell.put("script", shell.ok("completions bash").await);
    for (words, expected) in [("cluster in", "init\n"), ("region create --mo", "--model\n")] {
        let ask = format!(
            "source ./script; COMP_WORDS=(dsm {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _dsm dsm \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[@]}}\""
        );
        let mut bash = std::process::Command::new("bash");
        let output = bash.args(["-c", &ask]).current_dir(shell.path("")).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected, "{output:?}");
    }
}

#[tokio::test]
async fn each_shell_has_a_script_and_an_unknown_one_is_refused() {
    let shell = Shell::new();
    for name in ["zsh", "Fish", "elvish", "powershell"] {
        assert!(shell.ok(&format!("completions {name}")).await.contains("session-timeout"));
    }
    shell.run("completions csh").await.fails(2, &["csh", "bash"]);
}
