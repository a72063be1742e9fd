"""The gRPC contract: generated stubs, conversions to and from messages, and what both ends must agree on."""
