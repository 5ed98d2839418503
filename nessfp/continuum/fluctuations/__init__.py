"""How the distance travelled round a periodic axis fluctuates."""
