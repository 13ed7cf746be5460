from hypothesis import HealthCheck, settings

# Property tests are seeded and quick.
settings.register_profile(
    "kimfd", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("kimfd")
