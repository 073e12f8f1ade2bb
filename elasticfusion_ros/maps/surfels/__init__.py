"""The surfel map (Whelan et al., ElasticFusion, journal version, section 3)."""
