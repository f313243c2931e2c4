"""What coordination is measured against, as offer methods. They meet the same loads and pay the same costs."""
