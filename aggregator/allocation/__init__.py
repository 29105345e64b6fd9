"""Who gets power when there is too little: failsafe reserves, shedding and the waiting list."""
