"""`tvsweep view`: the report's front end, with a server that reads the store on demand."""
