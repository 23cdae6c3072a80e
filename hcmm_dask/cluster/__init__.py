"""The client's side: the session, the driver and the local cluster."""
