use crate::calendar::{CalendarError, Cron};

fn parse(text: &str, zone: &str) -> Result<Cron, CalendarError> {
    let (plain, zone) = Cron::normalize(text, zone, "name")?;
    Cron::parse(&plain, &zone, "name")
}

#[test]
fn other_forms_become_plain_patterns() {
    for (text, plain, zone) in [
        ("@midnight", "@daily", ""),
        ("@ANNUALLY", "@yearly", ""),
        ("@noon Asia/Tokyo", "0 12 * * *", "Asia/Tokyo"),
        ("0 9 * * * Europe/Lisbon", "0 9 * * *", "Europe/Lisbon"),
        ("CRON_TZ=Europe/Lisbon 0 9 * * *", "0 9 * * *", "Europe/Lisbon"),
        ("0 9 * * * +09:00", "0 9 * * *", "Etc/GMT-9"),
        ("0 9 * * * -0500", "0 9 * * *", "Etc/GMT+5"),
        ("0 30 9 * * mon-fri", "30 9 * * mon-fri", ""),
        ("0 30 9 * * MON UTC", "30 9 * * MON", "UTC"),
        ("0 4 */2 * TUE&", "0 4 */2 * +TUE", ""),
        ("0 4 1-7& * 2", "0 4 1-7 * +2", ""),
        ("0 4 1-7 * H(3-3)&", "0 4 1-7 * +3", ""),
        ("0 24 1,last * *", "0 0 1,L * *", ""),
        ("0 0 -1 * fri#-1,mon#last", "0 0 L * FRI#L,MON#L", ""),
        ("0 22-2 * NOV-FEB FRI-MON", "0 22-23,0-2 * 11-12,1-2 5-6,0-1", ""),
        ("50-20/15 18-24/2 * * 7-2", "50,5-20/15 18-22/2,0 * * 0-2", ""),
        ("~ 2~5 * * mon~", "H H(2-5) * * H(1-6)", ""),
        ("~30/10 ,1,,2, * * *", "H(0-30)/10 1,2 * * *", ""),
    ] {
        let normalized = Cron::normalize(text, "", "name").unwrap();
        assert_eq!(normalized, (plain.into(), zone.into()), "{text}");
        Cron::parse(plain, zone, "name").expect(text);
    }
}

#[test]
fn a_plain_pattern_is_left_as_it_is() {
    for text in ["@daily", "0  4 */2 * TUE", "H H(1-5) l * fri-sun", "0 0 1-7 * +MON"] {
        assert_eq!(Cron::normalize(text, "GB", "name").unwrap(), (text.into(), "GB".into()));
    }
}

#[test]
fn only_an_ampersand_makes_both_days_needed() {
    let days = |text| -> Vec<u64> {
        // 1 January 1970 was a Thursday.
        let cron = parse(text, "").unwrap();
        let ticks = std::iter::successors(cron.next_after(0), |&ms| cron.next_after(ms));
        ticks.take(5).map(|ms| ms / 86_400_000 + 1).collect()
    };
    assert_eq!(days("0 4 */2 * TUE"), [1, 3, 5, 6, 7]);
    assert_eq!(days("0 4 */2 * TUE&"), [13, 27, 31 + 3, 31 + 17, 59 + 3]);
}

#[test]
fn a_pattern_that_vixie_cron_reads_otherwise_has_a_warning() {
    assert!(Cron::warning("0 4 */2 * TUE").unwrap().contains("TUE&"));
    assert!(Cron::warning("0 4 1-7 * */2").is_some());
    for text in ["0 4 */2 * +TUE", "0 4 1-31/2 * TUE", "0 4 */2 * ?", "0 4 * * */2", "@daily"] {
        assert_eq!(Cron::warning(text), None, "{text}");
    }
}

#[test]
fn forms_with_no_plain_pattern_are_refused_with_their_cause() {
    for (text, zone, cause) in [
        ("@reboot", "", "names no time"),
        ("@sometimes", "", "@midnight"),
        ("*/10 * * * * *", "", "whole minutes"),
        ("0 9 * * * Europe/Lisbon", "Asia/Tokyo", "Asia/Tokyo is given too"),
        ("0 9 * * * Europe/Lisboa", "", "unknown time zone"),
        ("0 9 * * * +05:30", "", "name the time zone"),
        ("0 9 -2 * *", "", "counts back"),
        ("0 9 * * fri#-2", "", "counts back"),
        ("0 9 * * sun%2", "", "counts weeks"),
        ("0 25-2 * * *", "", "bad hour"),
        ("0 0 8-14 * MON#1&", "", "never fires"),
        ("every day at five", "", "needs 5 fields"),
    ] {
        let error = parse(text, zone).unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn no_text_panics() {
    let items = ["*", "H", "0", "7", "24", "4294967295", "~", "&", "-", "/", ",", "+", "é", " "];
    let mut random = fastrand::Rng::with_seed(3);
    let accepted = (0..4000).filter(|_| {
        let mut fields = ["0", "0", "*", "*", "*"].map(String::from);
        fields[random.usize(..5)] =
            (0..random.u8(1..6)).map(|_| random.choice(items).unwrap()).collect();
        parse(&fields.join(" "), "").is_ok()
    });
    assert!(accepted.count() > 100);
}
