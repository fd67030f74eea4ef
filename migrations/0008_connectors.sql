-- Which gateway holds which connector.
SELECT;
