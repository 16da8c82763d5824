"""`demo --web`: one moving picture, through bare UDP and through midaslink."""
