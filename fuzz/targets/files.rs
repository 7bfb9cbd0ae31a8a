//! Config and workflow files. The `headrace` crate is only a binary, so its parsers are compiled in.
#![no_main]
#![allow(dead_code, unused_imports, reason = "only the parsers of these modules are used")]

#[path = "../../cli/src/config.rs"]
mod config;
#[path = "../../cli/src/failure.rs"]
mod failure;
#[path = "../../cli/src/input/mod.rs"]
mod input;

#[path = "../../cli/src/workflow"]
mod workflow {
    mod file;
    mod matrix;
    mod plan;

    pub(crate) fn check(source: &crate::input::Source) -> crate::failure::Outcome {
        let workflow = plan::Workflow::parse(source)?;
        for job in workflow.trigger(None, &Default::default(), "run", "")? {
            job.validate().expect("a workflow that passes its check is one that the engine takes");
        }
        Ok(())
    }
}

mod output {
    pub(crate) fn say(_: impl std::fmt::Display) {}
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(source) = input::Source::from_bytes("file".into(), bytes.into()) else { return };
    let config = config::Config::parse(source.clone()).map(drop);
    for failure in [config, workflow::check(&source)].into_iter().filter_map(Result::err) {
        let line = failure.cause.split(':').nth(1).and_then(|line| line.parse::<usize>().ok());
        assert!(line.is_some(), "an error names no line: {}", failure.cause);
    }
});
