from streamion.service.persistence import Persistence as Keeper

__all__ = ["Keeper"]
