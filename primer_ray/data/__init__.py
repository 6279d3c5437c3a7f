"""From the files that users have to one prepared store, in mm per interval and UTC."""
