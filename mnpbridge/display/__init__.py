"""How numbers are shown: tables, the summary and figures."""
