-- The permissions that people are granted.
SELECT;
