"""What this app writes, and reads back: maps, tables, and scans in the work folder."""
