//! What people see, and what a pipeline around the command may do to it.

use crate::harness::{Farm, headrace, run};

#[test]
fn tables_line_up() {
    let farm = Farm::engine("");
    farm.feed("enqueue --file -", "{\"queue\":\"郵便\"}\n{\"queue\":\"a-long-name\"}").exits(0);
    let table = run(&mut farm.command("stats"), "").exits(0).stdout;
    let lines: Vec<_> = table.lines().collect();
    assert!(lines[0].starts_with("QUEUE        WAITING  PENDING"), "{table}");
    assert!(lines[1].starts_with("a-long-name  0        1"), "{table}");
    assert!(lines[2].starts_with("郵便         0        1"), "{table}");
}

#[test]
fn users_text_never_reaches_the_terminal_as_control_characters() {
    let text = "red\u{1b}[31m\u{9b}2J\u{7f}\u{202e}\rend";
    let farm = Farm::engine("");
    run(farm.command("enqueue --id a --payload").args([text, "--attr", &format!("k={text}")]), "")
        .exits(0);
    assert_eq!(farm.one("show a")["payload"], text);
    let bad_key = serde_json::json!({text: 1}).to_string();
    for line in ["show a", "show a --json", "list --json", "claim", "enqueue --file -"] {
        let ran = run(&mut farm.command(line), &bad_key);
        let printed = ran.stdout + &ran.stderr;
        assert!(printed.contains("red"), "{line}: {printed}");
        assert!(
            printed.chars().all(|c| c == '\n' || (' '..='~').contains(&c)),
            "{line}: {printed:?}"
        );
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let farm = Farm::engine("");
    farm.one("enqueue --id a");
    for line in ["list", "show a --json", "completions bash", "events --after 0 --max 1"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = farm.command(line).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]), "{line}");
    }
}

#[test]
fn an_absent_engine_is_an_error_that_says_what_to_do() {
    let mut farm = Farm::engine("");
    farm.server.kill();
    farm.run("stats").exits(1).says(&farm.address).says("headrace up");
    farm.run("stats --engine nonsense").exits(1).says("HOST:PORT");
}

#[test]
fn every_way_to_ask_for_help_groups_the_commands() {
    let help = run(&mut headrace(["--help"]), "").exits(0).stdout;
    let workers = help.split("\n\n").find(|group| group.starts_with("For workers")).expect(&help);
    assert!(workers.contains("\n  claim  ") && !workers.contains("\n  enqueue  "), "{workers}");
    for word in ["-h", "help"] {
        assert_eq!(run(&mut headrace([word]), "").exits(0).stdout, help);
    }
    assert_eq!(run(&mut headrace([""; 0]), "").exits(2).stderr, help);
    let claim = run(&mut headrace(["help", "claim"]), "").exits(0).stdout;
    assert!(claim.contains("--ttl") && !claim.contains("For workers"), "{claim}");
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            run(&mut headrace(["completions", shell]), "").exits(0).stdout.contains("quarantine")
        );
    }
}
