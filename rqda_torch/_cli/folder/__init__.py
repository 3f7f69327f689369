"""`rqda-torch fit FOLDER`. `command` lists its steps."""
