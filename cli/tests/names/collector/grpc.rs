//! The gRPC methods that a gateway describes through reflection, and that it answers.

use headrace_cas::proto::Message;
use prost_types::FileDescriptorProto;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request};
use tonic_prost::ProstCodec;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use super::Names;
use crate::harness::PATIENCE;

#[tokio::main(flavor = "current_thread")]
pub(super) async fn collect(address: &str) -> Names {
    let endpoint = Endpoint::new(format!("http://{address}")).unwrap().timeout(PATIENCE);
    let channel = endpoint.connect().await.unwrap();
    let MessageResponse::ListServicesResponse(list) =
        reflect(&channel, MessageRequest::ListServices(String::new())).await
    else {
        panic!("reflection lists no services");
    };
    // Each version of reflection describes only itself.
    let mut methods = vec!["grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo".into()];
    for service in list.service {
        methods.extend(methods_of(&channel, &service.name).await);
    }
    let mut names = Names::default();
    for method in methods {
        if is_implemented(&channel, &method).await {
            names.add(format!("grpc {method}"), None::<&str>);
        }
    }
    names
}

async fn methods_of(channel: &Channel, service: &str) -> Vec<String> {
    let MessageResponse::FileDescriptorResponse(found) =
        reflect(channel, MessageRequest::FileContainingSymbol(service.into())).await
    else {
        panic!("reflection does not describe {service}");
    };
    let file = FileDescriptorProto::decode(&*found.file_descriptor_proto[0]).unwrap();
    let described = file.service.iter().filter(|it| service.rsplit('.').next() == Some(it.name()));
    described.flat_map(|it| &it.method).map(|it| format!("{service}/{}", it.name())).collect()
}

async fn reflect(channel: &Channel, request: MessageRequest) -> MessageResponse {
    let request = ServerReflectionRequest { message_request: Some(request), ..Default::default() };
    let mut client = ServerReflectionClient::new(channel.clone());
    let call = client.server_reflection_info(futures_util::stream::iter([request])).await;
    call.unwrap().into_inner().message().await.unwrap().unwrap().message_response.unwrap()
}

/// Sends an empty message, which any method can decode.
async fn is_implemented(channel: &Channel, method: &str) -> bool {
    let mut client = Grpc::new(channel.clone());
    client.ready().await.unwrap();
    let (path, codec) = (format!("/{method}").parse().unwrap(), ProstCodec::<(), ()>::default());
    let call = client.server_streaming(Request::new(()), path, codec).await;
    !call.is_err_and(|status| status.code() == Code::Unimplemented)
}
