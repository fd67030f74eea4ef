-- Join tokens, and the nodes that joined.
SELECT;
