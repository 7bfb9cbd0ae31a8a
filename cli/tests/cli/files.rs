//! Config and workflow files, checked without an engine.

use crate::harness::{Finished, headrace, run};

fn check(kind: &str, text: impl AsRef<[u8]>) -> Finished {
    run(&mut headrace([kind, "check", "-", "--json"]), text)
}

#[test]
fn a_config_error_has_its_line_and_a_suggestion() {
    for (text, error) in [
        ("\n[[routes]]\n", "stdin:2: unknown field `routes`; did you mean `route`?"),
        (
            "[[queue]]\nname = 'a'\nallow-unmatched = true",
            "stdin:3: unknown field `allow-unmatched`; did you mean `allow_unmatched`?",
        ),
        ("[queue]\nname = 'a'", "a table in double brackets"),
        (
            "[[route]]\nmatch = '*'\n[[route]]\n\nmatch = 'tags=a&&'",
            "stdin:5: route 2, `match`: column 8",
        ),
        ("[engine]\nretention = '1 fortnight'", "stdin:2: engine, `retention`: write a duration"),
        ("[[queue]]\nname\u{A0}= 'a'", "(the line has a no-break space)"),
        ("[gateway]\n\nattempts = 0", "stdin:3: gateway.attempts"),
        ("[executor]\n\nslots = 0", "stdin:3: bad executor setting: slots"),
        ("[executor]\nselector = 'tags'", "stdin:2: executor, `selector`: column 5"),
        ("[executor]\nslot = 1", "stdin:2: unknown field `slot`; did you mean `slots`?"),
        (
            "[[token]]\nroles = ['worker', 'admni']",
            "unknown variant `admni`; did you mean `admin`?",
        ),
        ("[gateway.s3]\nbuckt = 'a'", "stdin:2: unknown field `buckt`; did you mean `bucket`?"),
        ("[[queue]]\nname = gpu", "stdin:2: "),
    ] {
        check("config", text).exits(1).says(error);
    }
    check("config", b"# caf\xE9").exits(1).says("stdin:1: this is not UTF-8");
}

#[test]
fn a_shadowed_queue_is_a_warning() {
    let text = "[[queue]]\nname = 'cpu'\n[[queue]]\nname = 'gpu'\nproperties = { gpu = 1 }";
    check("config", text).exits(0).says("warning: queue `gpu` is shadowed by queue `cpu`");
    run(&mut headrace(["config", "check", "-", "--strict"]), text).exits(1);
}

#[test]
fn a_matrix_expands_and_fills_in_its_values() {
    let text = "
name: ci
queue: ci-{{matrix.os}}
workflow: [test]
jobs:
  test:
    matrix: {os: [linux, mac], rust: [1.70, 1.80]}
    run: cargo +{{ matrix.rust }} test; docker ps --format '{{.ID}}'
";
    let listed = check("workflow", text).exits(0);
    let ids = ["test:linux,1.70", "test:linux,1.80", "test:mac,1.70", "test:mac,1.80"];
    assert_eq!(listed.column("job"), ids);
    assert_eq!(listed.column("queue")[2], "ci-mac");
    assert_eq!(listed.column("payload")[1], "cargo +1.80 test; docker ps --format '{{.ID}}'");

    let saved = format!("\u{FEFF}{}", text.replace('\n', "\r\n\r\n"));
    let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(check("workflow", utf16).stdout, listed.stdout);
}

#[test]
fn a_workflow_error_has_its_line_and_a_suggestion() {
    let nine = "[1, 2, 3, 4, 5, 6, 7, 8, 9]";
    let huge = format!("{{matrix: {{a: {nine}, b: {nine}, c: {nine}}}}}");
    for (stages, job, error) in [
        ("[biuld]", "{}", "stdin:2: `biuld` is not under `jobs`; did you mean `build`?"),
        ("[build, build]", "{}", "stdin:2: `build` comes twice"),
        (
            "[{paralel: [build]}]",
            "{}",
            "stdin:2: unknown field `paralel`; did you mean `parallel`?",
        ),
        ("[]", "{}", "stdin:4: nothing starts `build`"),
        ("[build]", "{matrx: {}}", "stdin:4: unknown field `matrx`; did you mean `matrix`?"),
        (
            "[build]",
            "{matrix: {os: []}}",
            "stdin:4: job `build`: the matrix axis `os` has no value",
        ),
        ("[build]", "{matrix: {os: [a, a]}}", "`build:a` comes twice"),
        ("[build]", &huge, "over the limit of 256 jobs"),
        ("[build]", "{run: '{{matrix.os}}'}", "no axis `os`"),
        ("[build]", "{freeze_window: '* * *'}", "needs 5 fields"),
        ("[build]", "{blocked_by: deploy}", "`blocked_by` has `deploy`"),
        ("[build]", "{deadline: 5}", "stdin:4: \"5\" is not a duration"),
    ] {
        let text = format!("name: ci\nworkflow: {stages}\njobs:\n  build: {job}\n");
        check("workflow", text).exits(1).says(error);
    }
}
