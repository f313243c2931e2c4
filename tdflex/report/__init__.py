"""Results for people: the verdict in words, the report's page, and figures for papers."""
