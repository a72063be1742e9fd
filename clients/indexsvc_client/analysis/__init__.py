"""The paper's analysis. Functions take arrays and return arrays, and know neither gRPC nor files."""
