//! The Capabilities service.

use headrace_access::Permission;
use headrace_cas::proto::reapi::capabilities_server::Capabilities;
use headrace_cas::proto::reapi::priority_capabilities::PriorityRange;
use headrace_cas::proto::reapi::{self, compressor, symlink_absolute_path_strategy};
use headrace_cas::proto::semver::SemVer;
use headrace_cas::{BUCKET_FAILING_HEADER, DigestFunction, MAX_BATCH_BYTES};
use tonic::{Request, Response};

use crate::auth::allows;
use crate::service::{Reply, Service};

#[tonic::async_trait]
impl Capabilities for Service {
    async fn get_capabilities(
        &self,
        request: Request<reapi::GetCapabilitiesRequest>,
    ) -> Reply<reapi::ServerCapabilities> {
        let default_function = self.config.function(&request.get_ref().instance_name, 0)?;
        let functions: Vec<_> = DigestFunction::ALL.iter().map(|each| each.to_proto()).collect();
        let any_priority = reapi::PriorityCapabilities {
            priorities: vec![PriorityRange { min_priority: i32::MIN, max_priority: i32::MAX }],
        };
        let cache = reapi::CacheCapabilities {
            digest_functions: functions.clone(),
            action_cache_update_capabilities: Some(reapi::ActionCacheUpdateCapabilities {
                update_enabled: allows(&request, Permission::WriteResults),
            }),
            cache_priority_capabilities: Some(any_priority.clone()),
            max_batch_total_size_bytes: MAX_BATCH_BYTES as i64,
            max_cas_blob_size_bytes: self.store.usage().max_bytes.try_into().unwrap_or(i64::MAX),
            symlink_absolute_path_strategy: symlink_absolute_path_strategy::Value::Allowed.into(),
            supported_compressors: vec![compressor::Value::Zstd.into()],
            supported_batch_update_compressors: vec![compressor::Value::Zstd.into()],
            ..Default::default()
        };
        let execution = reapi::ExecutionCapabilities {
            exec_enabled: allows(&request, Permission::Produce),
            digest_function: default_function.to_proto(),
            digest_functions: functions,
            execution_priority_capabilities: Some(any_priority),
            ..Default::default()
        };
        let version = |minor| Some(SemVer { major: 2, minor, ..Default::default() });
        let mut response = Response::new(reapi::ServerCapabilities {
            cache_capabilities: Some(cache),
            execution_capabilities: Some(execution),
            low_api_version: version(0),
            high_api_version: version(3),
            deprecated_api_version: None,
        });
        // So that an executor's routine check learns of it, at no cost in requests to the bucket.
        if self.store.bucket_failure().is_some() {
            response.metadata_mut().insert(BUCKET_FAILING_HEADER, 1.into());
        }
        Ok(response)
    }
}
