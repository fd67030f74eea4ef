-- What a permission says beyond SL5's fields, and derived permissions.
SELECT;
