//! The system calls that an action may and may not make.

use std::process::Command;
use std::sync::LazyLock;

use crate::rig::{Action, Rig, program, sh};

const NO_FILTER: &str = "seccomp = false";

/// `call ABI NUMBER` prints the call's error number, with zero for each argument.
static CALL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let source = r#"
        #include <errno.h>
        #include <stdio.h>
        #include <stdlib.h>
        #include <string.h>
        #include <unistd.h>
        int main(int count, char **words) {
            long number = atol(words[2]), result = 0;
            if (strcmp(words[1], "i386") != 0)
                result = syscall(number, 0L, 0L, 0L, 0L, 0L, 0L) < 0 ? -errno : 0;
        #ifdef __x86_64__
            else
                __asm__ volatile("int $0x80" : "=a"(result)
                                 : "a"(number), "b"(0), "c"(0), "d"(0), "S"(0), "D"(0)
                                 : "r8", "r9", "r10", "r11", "memory");
        #endif
            printf("%d", (int)result < 0 ? -(int)result : 0);
        }"#;
    compile(source, &[]).unwrap()
});

fn compile(source: &str, flags: &[&str]) -> Option<Vec<u8>> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("main.c"), source).unwrap();
    Command::new("cc").args(flags).arg("main.c").current_dir(&folder).status().unwrap();
    std::fs::read(folder.path().join("a.out")).ok()
}

fn call(abi: &str, number: i64) -> Action {
    program(&["./call", abi, &number.to_string()]).executable("call", &*CALL)
}

fn errno(rig: &Rig, abi: &str, number: i64) -> i32 {
    rig.stdout(call(abi, number)).parse().unwrap()
}

#[test]
fn calls_that_builds_do_not_need_are_refused_unless_the_filter_is_off() {
    let numbers =
        [libc::SYS_bpf, libc::SYS_io_uring_setup, libc::SYS_perf_event_open, libc::SYS_quotactl];
    for mode in ["", "isolation = 'off'"] {
        let rig = Rig::new(mode);
        assert_eq!(numbers.map(|number| errno(&rig, "native", number)), [libc::EPERM; 4]);
    }
    // Under a container's own filter, turning this one off shows nothing.
    if std::fs::read_to_string("/proc/self/status").unwrap().contains("Seccomp:\t0") {
        assert_ne!(errno(&Rig::new(NO_FILTER), "native", libc::SYS_perf_event_open), libc::EPERM);
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn programs_of_32_bits_run_and_are_filtered_too() {
    let (rig, unfiltered) = (Rig::new(""), Rig::new(NO_FILTER));
    assert_eq!(errno(&rig, "native", 0x4000_0000 | libc::SYS_perf_event_open), libc::EPERM, "x32");
    let (getpid, keyctl, perf_event_open) = (20, 288, 336);
    if unfiltered.run(call("i386", getpid)).result.exit_code == 128 + libc::SIGSEGV {
        return eprintln!("not run: this kernel has no 32-bit calls");
    }
    let errors = [getpid, keyctl, perf_event_open].map(|number| errno(&rig, "i386", number));
    assert_eq!(errors, [0, libc::ENOSYS, libc::EPERM]);
    assert_eq!(errno(&unfiltered, "i386", keyctl), libc::ENOSYS);

    let exits_7 = r#"void _start(void) { __asm__ volatile("int $0x80" :: "a"(1), "b"(7)); }"#;
    let exits_7 = compile(exits_7, &["-m32", "-nostdlib", "-static"]).unwrap();
    rig.run(program(&["./old"]).executable("old", exits_7)).exits(7);
}

#[test]
fn no_key_passes_from_one_action_to_the_next() {
    // `keys add|find NAME` counts the keyrings that took the key, or that have it.
    let source = r#"
        #include <linux/keyctl.h>
        #include <stdio.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        int main(int count, char **words) {
            long rings[] = {
                KEY_SPEC_SESSION_KEYRING, KEY_SPEC_USER_KEYRING, KEY_SPEC_USER_SESSION_KEYRING,
                syscall(SYS_keyctl, KEYCTL_GET_PERSISTENT, -1L, (long)KEY_SPEC_PROCESS_KEYRING),
            };
            int done = 0;
            for (int i = 0; i < 4; i++) {
                long key = *words[1] == 'a'
                    ? syscall(SYS_add_key, "user", words[2], "x", 1L, rings[i])
                    : syscall(SYS_keyctl, KEYCTL_SEARCH, rings[i], "user", words[2], 0L);
                if (key > 0) done++, syscall(SYS_keyctl, KEYCTL_SET_TIMEOUT, key, 60L);
            }
            printf("%d", done);
        }"#;
    let keys = compile(source, &[]).unwrap();
    let name = format!("headrace-test-{}", fastrand::u64(..));
    let keys = |verb| program(&["./keys", verb, &name]).executable("keys", &keys);
    for mode in ["", NO_FILTER, "isolation = 'off'", "isolation = 'off'\nseccomp = false"] {
        let rig = Rig::new(mode);
        rig.run(keys("add")).exits(0);
        assert_eq!(rig.stdout(keys("find")), "0", "{mode}");
    }
}

#[test]
fn debuggers_sanitizers_and_nested_sandboxes_work_as_they_do_with_no_filter() {
    let debugger = r#"
        #include <signal.h>
        #include <sys/personality.h>
        #include <sys/ptrace.h>
        #include <sys/wait.h>
        #include <unistd.h>
        int main(void) {
            int status, child = fork();
            if (child == 0)
                return personality(ADDR_NO_RANDOMIZE) < 0 || ptrace(PTRACE_TRACEME, 0, 0, 0)
                    || raise(SIGSTOP);
            return wait(&status) < 0 || !WIFSTOPPED(status) || ptrace(PTRACE_CONT, child, 0, 0)
                || wait(&status) < 0 || status;
        }"#;
    let built = |source, flags| {
        compile(source, flags).map_or(sh("false"), |it| program(&["./tool"]).executable("tool", it))
    };
    let tools = [
        ("a debugger", built(debugger, &[])),
        ("a sanitizer", built("int main(void) { return 0; }", &["-fsanitize=address"])),
        ("a sandbox", sh("unshare --map-root-user --mount --pid --fork mount -t tmpfs none /tmp")),
    ];
    let (rig, unfiltered) = (Rig::new(""), Rig::new(NO_FILTER));
    for (name, tool) in tools {
        if unfiltered.run(tool.clone()).result.exit_code == 0 {
            rig.run(tool).exits(0);
        } else {
            assert!(std::env::var_os("HEADRACE_REQUIRE_ISOLATION").is_none(), "{name} fails");
            eprintln!("not run: {name} does not work on this host");
        }
    }
}
