"""Sources and sinks for ssqp-stream, registered by URI scheme."""
