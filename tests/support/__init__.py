"""What several tests share: small worlds, real services, and stand-ins for a cluster."""
