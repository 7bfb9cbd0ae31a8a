//! What an executor makes of an action's platform properties.

use headrace_cas::proto::Code;

use crate::rig::{Rig, eventually, sh};

#[test]
fn variables_of_the_platform_win_over_the_commands() {
    let rig = Rig::new("");
    let action = sh("echo $A $B $C").env("A", "own").env("C", "own").tenant("ants");
    let action = action.property("env-overrides", "A=1").property("env-var:B", "2,3");
    assert_eq!(rig.stdout(action.property("cache-silo-key", "v2")), "1 2,3 own\n");
}

#[test]
fn a_job_cannot_add_a_setting_that_its_action_lacks() {
    let rig = Rig::new("allow_unmatched = true");
    let forged = sh("echo \"[$A]\"").with(|action| action.job.properties.insert("env-var:A", "1"));
    assert_eq!(rig.stdout(forged), "[]\n");
}

#[test]
fn an_image_is_a_label_to_an_executor_that_offers_it_or_takes_anything() {
    let image = "docker://127.0.0.1:1/absent";
    for settings in
        [&format!("properties = {{ container-image = '{image}' }}"), "allow_unmatched = true"]
    {
        let action = sh("echo host").property("container-image", image);
        assert_eq!(Rig::new(settings).stdout(action), "host\n");
    }
    let rig = Rig::new("");
    if rig.has_namespaces() {
        rig.run(sh("true").property("container-image", "ubuntu"))
            .fails(Code::InvalidArgument, "ubuntu");
    }
}

#[test]
fn an_executor_that_may_use_no_registry_offers_no_image() {
    let rig = Rig::new("images = { registries = [] }");
    eventually("the executor", || rig.runtime.block_on(rig.client.workers()).unwrap().pop());
    let image = "docker://127.0.0.1:1/absent";
    let waiting = rig.submit(sh("true").property("container-image", image));
    assert_eq!(rig.show(&waiting).reason, format!("no worker offers container-image={image}"));
}

#[test]
fn a_policy_is_a_process_wrapper_and_a_user_selects_the_executor_that_has_it() {
    let rig = Rig::new("process_wrappers = { marked = ['env', 'MARK=1'] }");
    assert_eq!(rig.stdout(sh("echo $MARK").property("execution-policy", "marked")), "1\n");
    let uid = rig.stdout(sh("id -u"));
    let as_user = sh("id -u").property("dockerUser", uid.trim()).property("unixUID", uid.trim());
    assert_eq!(rig.stdout(as_user), uid);
    let other = rig.submit(sh("true").property("dockerUser", "somebody"));
    assert_eq!(rig.show(&other).reason, "no worker offers dockerUser=somebody");
}

#[test]
fn an_exclusive_executor_leaves_unpooled_actions() {
    let rig = Rig::new("properties = { Pool = 'gpu' }\nexclusive = ['Pool']");
    eventually("the executor", || rig.runtime.block_on(rig.client.workers()).unwrap().pop());
    let unpooled = rig.submit(sh("true"));
    rig.run(sh("true").property("Pool", "gpu")).exits(0);
    assert!(rig.show(&unpooled).reason.ends_with("only jobs that have the property Pool"));
}
