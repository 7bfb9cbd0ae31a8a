load("@rules_cc//cc:defs.bzl", "cc_binary", "cc_library", "cc_test")

cc_library(
    name = "sieve",
    srcs = ["sieve.cc"],
    hdrs = ["sieve.h"],
)

cc_binary(
    name = "primes",
    srcs = ["main.cc"],
    visibility = ["//visibility:public"],
    deps = [":sieve"],
)

cc_test(
    name = "sieve_test",
    size = "small",
    srcs = ["sieve_test.cc"],
    deps = [":sieve"],
)
