//! Small actions in a cached container image, beside the same actions on the host.

use anyhow::{Result, ensure};
use headrace_cas::proto::reapi::{Platform, platform::Property};
use headrace_test_registry::{Image, Layer, Registry};

use super::actions::{IN_FLIGHT, execute_on};
use super::{Farm, record};
use crate::report::Recorder;
use crate::settings::Settings;

/// As many as a usual toolchain has. The shell is in the lowest, where it takes longest to find.
const LAYERS: usize = 10;

pub(crate) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let upper = |n| Layer::default().file(&format!("bin/{n}"), "").file(&format!("lib/{n}"), "");
    let image = Image::of([Layer::of_programs(&["sh"])].into_iter().chain((1..LAYERS).map(upper)));
    let cases = [("one at a time", 500, 1), ("64 at once", 4000, IN_FLIGHT)];
    for (case, count, in_flight) in (0..settings.runs).flat_map(|_| cases) {
        let registry = Registry::start();
        let property =
            Property { name: "container-image".into(), value: registry.push("shell:1", &image) };
        let config = format!("images.plain_http = ['{}']", registry.address);
        let in_image = Platform { properties: vec![property] };
        for (subject, platform) in [("on the host", None), ("in an image", Some(in_image))] {
            let farm = Farm::start_with(settings, &config).await?;
            let summary =
                execute_on(farm, platform, settings, settings.size(count), in_flight).await?;
            record(out, case, subject, &[("ms_per_action", 1000.0 / summary.jobs_per_second())])?;
        }
        ensure!(registry.downloads(&image.layers[0]) == 1, "the image was not pulled once");
    }
    Ok(())
}
